// The transform y[i] = sum(x[k] exp(2 pi sqrt(-1) i k / LENGTH)) of a block's lines, in place in shared memory.
//
// source.py defines:
//   LENGTH, STAGES                  the length of a line, and the number of radices that it is split into
//   LINES, THREADS_PER_LINE         the block's lines, and the threads that share the butterflies of each
//   LINE_SLOTS                      the complex values of shared memory ("slots") per line, padding included
//   ALONG_ROWS                      whether a line's own entries are adjacent in global memory
//   Stage<s>                        a stage's RADIX; its SPAN, the product of the later radices; the STRIDE between
//                                   a butterfly's slots; and the index of its FIRST_TWIDDLE
//   frequency_slot, position_slot   where x[k] and y[i] lie in a line
//   butterfly, TWIDDLES

constexpr u32 THREADS = LINES * THREADS_PER_LINE;

// Neighbouring threads must touch neighbouring addresses. Along rows they take consecutive entries of one line.
// Along other axes they take the same entry of consecutive lines, so there the lines' slots are interleaved.
constexpr u32 SLOT_STEP = ALONG_ROWS ? 1 : LINES;
INLINE u32 own_line() { return ALONG_ROWS ? threadIdx.x / THREADS_PER_LINE : threadIdx.x % LINES; }
INLINE u32 rank_in_line() { return ALONG_ROWS ? threadIdx.x % THREADS_PER_LINE : threadIdx.x / LINES; }
INLINE Pair* slots_of(Pair* shared, u32 line) { return shared + line * (ALONG_ROWS ? LINE_SLOTS : 1); }

INLINE Pair operator+(Pair a, Pair b) { return {a.x + b.x, a.y + b.y}; }
INLINE Pair operator*(Pair a, Real b) { return {a.x * b, a.y * b}; }
INLINE Pair operator*(Pair a, Pair b) { return {a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x}; }
INLINE Pair conjugate(Pair a) { return {a.x, -a.y}; }

// The index `base + offset` within a line, where base < bound. Once a butterfly's loops are unrolled, only `base`
// is a variable. Keeping the parts apart lets the compiler settle most comparisons, and put the offsets of
// addresses into the instructions.
struct Index {
  u32 base, offset, bound;
  INLINE u32 value() const { return base + offset; }
  INLINE bool is_below(u32 limit) const { return offset + bound <= limit || (offset < limit && value() < limit); }
  // The entry at this index: array[index * stride].
  template <class T>
  INLINE T& in(T* array, u32 stride = 1) const {
    return (array + base * stride)[u64(offset) * stride];
  }
  // The same in an array that holds half of a symmetric line: array[min(index, LENGTH - index) * stride].
  template <class T>
  INLINE T& folded_in(T* array, u32 stride = 1) const {
    return is_below(LENGTH / 2 + 1) ? in(array, stride) : (array - base * stride)[u64(LENGTH - offset) * stride];
  }
};

// The first stage reads from a *source* and the last writes to a *sink*, straight from and to registers.
//   SIZE                    Entries from SIZE on count as 0 in a source, and are dropped by a sink.
//   load(slot, index)       A source's entry.
//   completed(index, z)     What a sink will store for z. All of a butterfly's entries are completed before the
//                           first is stored, so that the loads which this needs overlap.
//   store(slot, index, z)
// InShared is both, and stands for the line's own slots.
struct InShared {
  static constexpr u32 SIZE = LENGTH;
  INLINE Pair load(const Pair* slot, Index) const { return *slot; }
  INLINE Pair completed(Index, Pair z) const { return z; }
  INLINE void store(Pair* slot, Index, Pair z) const { *slot = z; }
};

template <class This>
INLINE void apply_twiddles(Pair (&v)[This::RADIX], u32 b) {
  if constexpr (This::SPAN > 1) {
    const Pair* twiddles = TWIDDLES + This::FIRST_TWIDDLE + b % This::SPAN;
#pragma unroll
    for (u32 q = 1; q < This::RADIX; q++) v[q] = v[q] * twiddles[(q - 1) * This::SPAN];
  }
}

// One stage of decimation in frequency, or its transpose. Butterfly b of the first stage has the frequencies
// b + q * COUNT, and butterfly b of the last has the positions b + q * COUNT, so both ends are coalesced.
template <u32 STAGE, bool TRANSPOSED, class Source, class Sink>
INLINE void run_stage(Pair* slots, const Source& source, const Sink& sink) {
  using This = Stage<STAGE>;
  constexpr u32 RADIX = This::RADIX, SPAN = This::SPAN, COUNT = LENGTH / RADIX, STEP = This::STRIDE * SLOT_STEP;
#pragma unroll 1
  for (u32 b = rank_in_line(); b < COUNT; b += THREADS_PER_LINE) {
    const u32 first = SPAN == 1 ? position_slot(b) : frequency_slot(b / SPAN * (SPAN * RADIX) + b % SPAN);
    Pair* slot = slots + first * SLOT_STEP;
    const auto index = [b](u32 q) { return Index{b, q * COUNT, COUNT}; };
    Pair v[RADIX];
#pragma unroll
    for (u32 q = 0; q < RADIX; q++)
      v[q] = index(q).is_below(Source::SIZE) ? source.load(slot + q * STEP, index(q)) : Pair{0, 0};
    if (TRANSPOSED) apply_twiddles<This>(v, b);
    butterfly(v);
    if (!TRANSPOSED) apply_twiddles<This>(v, b);
#pragma unroll
    for (u32 q = 0; q < RADIX; q++)
      if (index(q).is_below(Sink::SIZE)) v[q] = sink.completed(index(q), v[q]);
#pragma unroll
    for (u32 q = 0; q < RADIX; q++)
      if (index(q).is_below(Sink::SIZE)) sink.store(slot + q * STEP, index(q), v[q]);
  }
}

// From frequencies to positions; or, if TRANSPOSED, from positions to frequencies with the stages in reverse.
// The matrix is symmetric, so both directions compute the same sum. Every thread of the block must call this,
// and those whose line lies beyond the batch do so with `exists` false.
template <bool TRANSPOSED, u32 DONE = 0, class Source, class Sink>
INLINE void transform(bool exists, Pair* slots, const Source& source, const Sink& sink) {
  constexpr u32 STAGE = TRANSPOSED ? STAGES - 1 - DONE : DONE;
  if constexpr (DONE == STAGES - 1) {
    if (exists) run_stage<STAGE, TRANSPOSED>(slots, source, sink);
  } else {
    if (exists) run_stage<STAGE, TRANSPOSED>(slots, source, InShared{});
    __syncthreads();
    transform<TRANSPOSED, DONE + 1>(exists, slots, InShared{}, sink);
  }
}
