// A mixed-radix Cooley-Tukey FFT of a thread block's lines, in place in shared memory:
//   y[i] = sum_k x[k] exp(2 pi sqrt(-1) i k / LENGTH),  where k is called a frequency and i a position.
// A Pair, from common.cu, is a complex number.
//
// source.py defines:
//   LENGTH, STAGES                  the length of a line, and the number of radices that it is split into
//   LINES, THREADS_PER_LINE         the block's lines, and the threads that share the butterflies of each
//   LINE_SLOTS                      the complex values of shared memory ("slots") per line, padding included
//   ALONG_ROWS                      whether lines run along the last axis, and so are contiguous in global memory
//   Stage<s>                        a stage's RADIX; its SPAN, the product of the later radices; the STRIDE between
//                                   a butterfly's slots; and the index of its FIRST_TWIDDLE
//   frequency_slot, position_slot   the slots of x[k] and y[i] within a line
//   butterfly, TWIDDLES             an unrolled DFT for each radix, and the table of twiddle factors

constexpr u32 THREADS = LINES * THREADS_PER_LINE;

// For coalesced access, neighbouring threads must touch neighbouring addresses. Along rows they take consecutive
// entries of one line. Along other axes they take the same entry of consecutive lines, so the lines' slots are
// interleaved. SLOT_STEP is the distance between consecutive slots of one line.
constexpr u32 SLOT_STEP = ALONG_ROWS ? 1 : LINES;
// This thread's line within the block, its number among that line's threads, and the first slot of a line.
INLINE u32 own_line() { return ALONG_ROWS ? threadIdx.x / THREADS_PER_LINE : threadIdx.x % LINES; }
INLINE u32 rank_in_line() { return ALONG_ROWS ? threadIdx.x % THREADS_PER_LINE : threadIdx.x / LINES; }
INLINE Pair* slots_of(Pair* shared, u32 line) { return shared + line * (ALONG_ROWS ? LINE_SLOTS : 1); }

INLINE Pair operator+(Pair a, Pair b) { return {a.x + b.x, a.y + b.y}; }
INLINE Pair operator*(Pair a, Real b) { return {a.x * b, a.y * b}; }
INLINE Pair operator*(Pair a, Pair b) { return {a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x}; }
INLINE Pair conjugate(Pair a) { return {a.x, -a.y}; }

// An index `base + offset` within a line, where base < bound. Once a butterfly's loops are unrolled, `offset` and
// `bound` are constants. Keeping them apart from `base` lets the compiler resolve most comparisons, and encode the
// address offsets in the instructions.
struct Index {
  u32 base, offset, bound;
  INLINE u32 value() const { return base + offset; }
  INLINE bool is_below(u32 limit) const { return offset + bound <= limit || (offset < limit && value() < limit); }
  // The entry at this index: array[index * stride].
  template <class T>
  INLINE T& in(T* array, u32 stride = 1) const {
    return (array + base * stride)[u64(offset) * stride];
  }
  // The entry in an array that stores only half of a symmetric line: array[min(index, LENGTH - index) * stride].
  template <class T>
  INLINE T& folded_in(T* array, u32 stride = 1) const {
    return is_below(LENGTH / 2 + 1) ? in(array, stride) : (array - base * stride)[u64(LENGTH - offset) * stride];
  }
};

// The first stage loads its registers directly from a *source*, and the last stores them directly to a *sink*.
// Sources and sinks are structs with these members:
//   SIZE                    Entries from SIZE on count as 0 in a source, and are dropped by a sink.
//   load(slot, index)       Returns an entry of a source.
//   completed(index, z)     Returns the value that a sink will store for the transform's output z. A butterfly's
//                           outputs are all completed before any is stored, so that the loads involved overlap.
//   store(slot, index, z)   Writes that value to the sink.
// InShared is both a source and a sink, which reads and writes the line's own slots in shared memory.
struct InShared {
  static constexpr u32 SIZE = LENGTH;
  INLINE Pair load(const Pair* slot, Index) const { return *slot; }
  INLINE Pair completed(Index, Pair z) const { return z; }
  INLINE void store(Pair* slot, Index, Pair z) const { *slot = z; }
};

// Multiply the values of butterfly b by their twiddle factors. The last stage has none.
template <class ThisStage>
INLINE void apply_twiddles(Pair (&v)[ThisStage::RADIX], u32 b) {
  if constexpr (ThisStage::SPAN > 1) {
    const Pair* twiddles = TWIDDLES + ThisStage::FIRST_TWIDDLE + b % ThisStage::SPAN;
#pragma unroll
    for (u32 q = 1; q < ThisStage::RADIX; q++) v[q] = v[q] * twiddles[(q - 1) * ThisStage::SPAN];
  }
}

// Run one stage of a decimation-in-frequency FFT, or its transpose. Butterfly b of the first stage reads the
// frequencies b + q * COUNT, and butterfly b of the last writes the positions b + q * COUNT, for q < RADIX. So both
// ends access global memory in coalesced order.
template <u32 STAGE, bool TRANSPOSED, class Source, class Sink>
INLINE void run_stage(Pair* slots, const Source& source, const Sink& sink) {
  using ThisStage = Stage<STAGE>;
  constexpr u32 RADIX = ThisStage::RADIX, SPAN = ThisStage::SPAN, COUNT = LENGTH / RADIX;
  constexpr u32 STEP = ThisStage::STRIDE * SLOT_STEP;
#pragma unroll 1
  for (u32 b = rank_in_line(); b < COUNT; b += THREADS_PER_LINE) {
    const u32 first = SPAN == 1 ? position_slot(b) : frequency_slot(b / SPAN * (SPAN * RADIX) + b % SPAN);
    Pair* slot = slots + first * SLOT_STEP;
    const auto index = [b](u32 q) { return Index{b, q * COUNT, COUNT}; };
    Pair v[RADIX];
#pragma unroll
    for (u32 q = 0; q < RADIX; q++)
      v[q] = index(q).is_below(Source::SIZE) ? source.load(slot + q * STEP, index(q)) : Pair{0, 0};
    if (TRANSPOSED) apply_twiddles<ThisStage>(v, b);
    butterfly(v);
    if (!TRANSPOSED) apply_twiddles<ThisStage>(v, b);
#pragma unroll
    for (u32 q = 0; q < RADIX; q++)
      if (index(q).is_below(Sink::SIZE)) v[q] = sink.completed(index(q), v[q]);
#pragma unroll
    for (u32 q = 0; q < RADIX; q++)
      if (index(q).is_below(Sink::SIZE)) sink.store(slot + q * STEP, index(q), v[q]);
  }
}

// Transform from frequencies to positions; or, if TRANSPOSED, from positions to frequencies by running the stages in
// reverse. The DFT matrix is symmetric, so both compute the same sum. DONE counts the finished stages. Every thread
// of the block must call this, because of the barriers; `exists` is false if its line is only padding.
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
