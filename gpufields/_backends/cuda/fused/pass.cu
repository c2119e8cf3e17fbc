// The fused FFT kernel. One launch, or *pass*, transforms a batch of fields along one axis of the periodic grid
// ("torus") of a circulant embedding. *Synthesis* goes from frequencies to positions, and keeps only the positions on
// the user's grid. *Analysis* is its transpose. A *filter* does analysis, multiplies by the eigenvalues, and does
// synthesis. Most of this file defines the sources that the FFT of fft.cu reads and the sinks that it writes.
//
// Besides the constants of fft.cu, source.py defines:
//   MIN_BLOCKS                      for __launch_bounds__: 0 leaves the registers to the compiler, and 1 allows all
//   NDIM, AXIS                      the number of axes, and the one that this pass transforms
//   POINTS, POINTS_BEFORE           the grid's length along that axis, and the product of its earlier lengths
//   MIDDLE_LENGTH                   the torus's length along axis 1 in a 3-D pass along axis 0, and otherwise 1
//   LAST_LENGTH                     the torus's length along the last axis
//   PITCH                           the stored length of the half spectrum's last axis, rounded up to even
//   LINES_PER_FIELD                 the number of complex 1-D transforms per field
//   IS_ANALYSIS, IS_FILTER          the kind of pass; synthesis if neither
//   FILTER_INPUT                    the length along axis 0 of a filter's input fields
//   FOLDED                          whether the amplitudes are even, and stored for one orthant only
//   SEEDED                          whether the noise is generated from a seed, rather than loaded
//   HAS_OTHERS, HAS_TREND           whether another batch of fields, or a varying mean, is added to the output
//   HAS_SMOOTH_PART                 whether a smooth component is interpolated along the last axis and added
//   PANELS, PANEL_WIDTH, PANEL_ORDER   that interpolation's intervals ("panels"), and the points and nodes in each
//   WEIGHT_PITCH                    the stride between nodes in its matrix of weights
//
// Between passes, a field is a *partial spectrum*: positions along the earlier axes, frequencies along the later.
// The pass along rows (the last axis) transforms two real rows as one complex line. So the partial spectrum next to
// that pass is stored *paired*, as [pair of rows][PITCH][2]. Any other is stored in C order.
//
// Analysis uses the same sign in the exponent as synthesis, so its partial spectra are complex conjugates.

// The number of frequencies in a half spectrum along the last axis.
constexpr u32 HALF = LAST_LENGTH / 2 + 1;

// The number of frequencies that entry k of the half spectrum represents: 1 at zero and Nyquist, and otherwise 2.
INLINE Real multiplicity(Index k) { return !k.is_below(1) && k.is_below((LAST_LENGTH + 1) / 2) ? 2 : 1; }

// The location of one of the block's lines within the batch.
struct Line {
  u64 field;
  // The index of the pair of rows in a pass along rows, and otherwise the flat index over the earlier axes.
  u32 before;
  // The frequencies along the middle and last axes, where those come after this pass's axis.
  u32 middle, last;
  // False for a line that only pads the batch or the pitch.
  bool exists;

  INLINE Line(u32 line_in_block, u32 lines_in_batch) {
    const u32 index = blockIdx.x * LINES + line_in_block, in_field = index % LINES_PER_FIELD;
    field = index / LINES_PER_FIELD;
    before = ALONG_ROWS ? in_field : in_field / (MIDDLE_LENGTH * PITCH);
    middle = ALONG_ROWS ? 0 : in_field / PITCH % MIDDLE_LENGTH;
    last = ALONG_ROWS ? 0 : in_field % PITCH;
    exists = index < lines_in_batch && last < HALF;
  }
  INLINE bool has_second_row() const { return POINTS_BEFORE % 2 == 0 || 2 * before + 1 < POINTS_BEFORE; }
  INLINE u64 first_row() const { return field * POINTS_BEFORE + 2 * before; }
};

// The spectrum, along axis 0

// The amplitudes along one line of the half spectrum. In one dimension the line is the half spectrum itself. There
// the missing half is left at 0, the entries are doubled to compensate, and the field is the real part of the
// transform.
struct Spectrum {
  static constexpr u32 SIZE = NDIM == 1 ? HALF : LENGTH;
  // Frequency k is entry `first_entry + k * STRIDE` of the half spectrum, and uses the pair of normals with that
  // index.
  static constexpr u32 STRIDE = NDIM == 1 ? 1 : MIDDLE_LENGTH * HALF;
  u32 first_entry, last;
  const Real* amplitudes;

  INLINE Spectrum(const Line& line, const Real* amplitude, u64 amplitude_stride)
      : first_entry(line.middle * HALF + line.last), last(line.last) {
    const u32 middle = FOLDED ? min(line.middle, MIDDLE_LENGTH - line.middle) : line.middle;
    amplitudes = amplitude + line.field * amplitude_stride + middle * HALF + line.last;
  }
  INLINE Real amplitude(Index k) const {
    return FOLDED && NDIM > 1 ? k.folded_in(amplitudes, (MIDDLE_LENGTH / 2 + 1) * HALF) : k.in(amplitudes, STRIDE);
  }
  // The factor that compensates for the missing half of a one-dimensional spectrum.
  INLINE Real doubling(Index k) const { return NDIM == 1 ? multiplicity(k) : 1; }
  // The multiplicity of this entry's frequency along the last axis.
  INLINE Real last_multiplicity(Index k) const { return multiplicity(NDIM == 1 ? k : Index{last, 0, HALF}); }
};

// Source: noise times the amplitudes. The noise is generated from `key` if SEEDED, and otherwise loaded from `given`,
// one value at a time because that need not be aligned for a Pair.
struct ScaledNoise : Spectrum {
  Words key;
  u32 first_block;
  const Real* given;
  INLINE Pair load(const Pair*, Index k) const {
    const Real scale = amplitude(k) * doubling(k);
    if (SEEDED) {
      u32 block = first_block + first_entry + k.base * STRIDE;
      // Hide this sum from the optimiser, which would otherwise spend a register on each of a butterfly's counters.
      asm("" : "+r"(block));
      return normal_pair(key, block + k.offset * STRIDE) * scale;
    }
    const Real* z = &k.in(given + 2 * first_entry, 2 * STRIDE);
    return Pair{z[0], z[1]} * scale;
  }
};

// Sink: the transpose of ScaledNoise, which writes the spectrum times the amplitudes to a field's `row` of noise.
struct NoiseGradient : Spectrum {
  Real* row;
  INLINE Pair completed(Index k, Pair z) const { return conjugate(z) * (amplitude(k) * last_multiplicity(k)); }
  INLINE void store(Pair*, Index k, Pair z) const {
    Real* entry = &k.in(row + 2 * first_entry, 2 * STRIDE);
    entry[0] = z.x, entry[1] = z.y;
  }
};

// Sink, then source: the spectrum times the eigenvalues, held in shared memory between analysis and synthesis. A
// negative amplitude stands for a negative eigenvalue.
struct Filtered : Spectrum {
  INLINE Pair completed(Index k, Pair z) const {
    const Real root = amplitude(k);
    return conjugate(z) * (root * (root < 0 ? -root : root) * last_multiplicity(k) * doubling(k));
  }
  INLINE void store(Pair* slot, Index, Pair z) const { *slot = z; }
  INLINE Pair load(const Pair* slot, Index) const { return *slot; }
};

// Partial spectra

// Source and sink: a line of ENTRIES values in a partial spectrum, along any axis but the last. PAIRED says that the
// partial spectrum is stored in pairs of rows.
template <u32 ENTRIES, bool PAIRED>
struct Column {
  static constexpr u32 SIZE = ENTRIES, ROWS = POINTS_BEFORE * ENTRIES;
  Pair* values;
  u32 first_row;

  INLINE Column(const Line& line, const Real* partial) : first_row(line.before * ENTRIES) {
    values = (Pair*)partial + (PAIRED ? line.field * ((ROWS + 1) / 2 * 2 * PITCH) + 2 * line.last
                                      : (line.field * (ROWS * MIDDLE_LENGTH) + line.middle) * PITCH + line.last);
  }
  INLINE Pair& operator[](Index i) const {
    if (!PAIRED) return i.in(values + first_row * (MIDDLE_LENGTH * PITCH), MIDDLE_LENGTH * PITCH);
    const u32 row = first_row + i.base + i.offset % 2;
    return (values + (row / 2 * (2 * PITCH) + row % 2))[i.offset / 2 * (2 * PITCH)];
  }
  INLINE Pair load(const Pair*, Index i) const { return (*this)[i]; }
  INLINE Pair completed(Index, Pair z) const { return z; }
  INLINE void store(Pair*, Index i, Pair z) const { (*this)[i] = z; }
};

// Source: the half spectra A and B of two real rows, as the whole spectrum of the complex line a + sqrt(-1) b.
struct RowSpectra {
  static constexpr u32 SIZE = LENGTH;
  struct __align__(16) Entry { Pair a, b; };
  Entry* entries;
  bool has_second_row;

  INLINE RowSpectra(const Line& line, const Real* partial)
      : entries((Entry*)partial + (line.field * LINES_PER_FIELD + line.before) * PITCH),
        has_second_row(line.has_second_row()) {}
  INLINE Pair load(const Pair*, Index k) const {
    const Entry z = k.folded_in(entries);
    const Pair b = has_second_row ? z.b : Pair{0, 0};
    // The upper half is the conjugate of the lower. The zero and Nyquist terms lose their imaginary parts.
    const Real sign = k.is_below(HALF) ? multiplicity(k) - 1 : -1;
    return {z.a.x - sign * b.y, b.x + sign * z.a.y};
  }
  // The inverse of `load`: recover A and B from the whole spectrum Z in shared memory, and store them. 2 A[k] = Z[k]
  // + conj(Z[-k]), and 2 sqrt(-1) B[k] = Z[k] - conj(Z[-k]).
  INLINE void separate(const Pair* slots) const {
    for (u32 k = rank_in_line(); k < HALF; k += THREADS_PER_LINE) {
      const Pair z = slots[frequency_slot(k)] * Real(0.5), w = slots[frequency_slot(k ? LENGTH - k : 0)] * Real(0.5);
      entries[k] = {{z.x + w.x, z.y - w.y}, {z.y + w.y, w.x - z.x}};
    }
  }
};

// The fields, along the last axis

// Source: two rows of a field, with ENTRIES points each, as the real and imaginary parts of one line.
template <u32 ENTRIES>
struct InputRows {
  static constexpr u32 SIZE = ENTRIES;
  const Real* row;
  bool has_second_row;

  INLINE InputRows(const Line& line, const Real* fields)
      : row(fields + line.first_row() * ENTRIES), has_second_row(line.has_second_row()) {}
  INLINE Pair load(const Pair*, Index i) const { return {i.in(row), has_second_row ? i.in(row + ENTRIES) : 0}; }
};

// The destination of a synthesis, `values`. The last pass adds the remaining members to it: another batch of fields
// (which may be the same array), a smooth component's `nodes` times its interpolation `weights`, and the mean, which
// is either the array `trend` or the number `mean`.
struct Output {
  Real* values;
  const Real *others, *nodes, *weights, *trend;
  Real mean;
};

// Sink: two rows of the result, from the real and imaginary parts of one line, plus `others` and the mean.
struct OutputRows {
  static constexpr u32 SIZE = POINTS;
  Real* row;
  const Real *others, *trend;
  Real mean;
  bool has_second_row;

  INLINE OutputRows(const Line& line, const Output& output)
      : row(output.values + line.first_row() * POINTS),
        others(HAS_OTHERS ? output.others + line.first_row() * POINTS : nullptr),
        trend(HAS_TREND ? output.trend + 2 * line.before * POINTS : nullptr),
        mean(output.mean),
        has_second_row(line.has_second_row()) {}
  INLINE Pair pair_at(const Real* rows, Index i) const { return {i.in(rows), has_second_row ? i.in(rows + POINTS) : 0}; }
  INLINE Pair completed(Index i, Pair z) const {
    if (HAS_OTHERS) z = z + pair_at(others, i);
    return z + (HAS_TREND ? pair_at(trend, i) : Pair{mean, mean});
  }
  INLINE void store(Pair*, Index i, Pair z) const {
    i.in(row) = z.x;
    if (has_second_row) i.in(row + POINTS) = z.y;
  }
};

// The number of the smooth component's nodes per row.
constexpr u32 NODES = PANELS * PANEL_ORDER;

// Copy the nodes of a line's two rows to shared memory.
INLINE void fetch_nodes(const Line& line, const Real* nodes, Pair* shared_nodes) {
  const InputRows<NODES> rows(line, nodes);
  for (u32 i = rank_in_line(); i < NODES; i += THREADS_PER_LINE) shared_nodes[i] = rows.load(nullptr, {i, 0, NODES});
}

// Add the smooth component to the block's lines in shared memory, and store them. On each panel, that component is
// the weights times the nodes. Each thread computes a tile of this matrix product, of SIDE panels by SIDE points. The
// tile's points are STEP apart, so that the stores of a warp are adjacent.
INLINE void store_with_smooth_part(u32 lines_in_batch, Pair* shared, const Pair* shared_nodes, const Output& output) {
  constexpr u32 SIDE = 4, STEP = (PANEL_WIDTH + SIDE - 1) / SIDE;
  constexpr u32 PER_BLOCK = LINES * PANELS;
#pragma unroll 1
  for (u32 tile = threadIdx.x; tile < (PER_BLOCK + SIDE - 1) / SIDE * STEP; tile += THREADS) {
    const u32 first_point = tile % STEP, first_panel = tile / STEP * SIDE;
    Pair sums[SIDE][SIDE] = {};
#pragma unroll 4
    for (u32 k = 0; k < PANEL_ORDER; k++)
#pragma unroll
      for (u32 g = 0; g < SIDE; g++) {
        const u32 panel = PER_BLOCK % SIDE ? min(first_panel + g, PER_BLOCK - 1) : first_panel + g;
        const Pair node = shared_nodes[panel * PANEL_ORDER + k];
#pragma unroll
        for (u32 p = 0; p < SIDE; p++)
          sums[g][p] = sums[g][p] + node * output.weights[k * WEIGHT_PITCH + first_point + p * STEP];
      }
#pragma unroll
    for (u32 g = 0; g < SIDE; g++) {
      const u32 line_in_block = (first_panel + g) / PANELS, start = (first_panel + g) % PANELS * PANEL_WIDTH;
      const Line line(line_in_block, lines_in_batch);
      if (line_in_block >= LINES || !line.exists) break;
      const OutputRows rows(line, output);
      const Pair* slots = slots_of(shared, line_in_block);
      const auto index = [=](u32 p) { return Index{start + first_point, p * STEP, (PANELS - 1) * PANEL_WIDTH + STEP}; };
      const auto is_kept = [=](u32 p) {
        return Index{first_point, p * STEP, STEP}.is_below(PANEL_WIDTH) && index(p).is_below(POINTS);
      };
#pragma unroll
      for (u32 p = 0; p < SIDE; p++)
        if (is_kept(p)) sums[g][p] = rows.completed(index(p), sums[g][p] + slots[position_slot(index(p).value())]);
#pragma unroll
      for (u32 p = 0; p < SIDE; p++)
        if (is_kept(p)) rows.store(nullptr, index(p), sums[g][p]);
    }
  }
}

// The kernel

// Whether the partial spectrum in which this axis holds positions is stored in pairs of rows.
constexpr bool POSITIONS_ARE_PAIRED = AXIS + 2 == NDIM;

// Transform the block's lines of `input` from positions to frequencies, and pass them to `sink`.
template <class Sink>
INLINE void analyse(const Line& line, Pair* shared, const Real* input, const Sink& sink) {
  constexpr u32 ENTRIES = IS_FILTER ? FILTER_INPUT : POINTS;
  Pair* slots = slots_of(shared, own_line());
  if constexpr (ALONG_ROWS) transform<true>(line.exists, slots, InputRows<ENTRIES>(line, input), sink);
  else transform<true>(line.exists, slots, Column<ENTRIES, POSITIONS_ARE_PAIRED>(line, input), sink);
}

// Transform the block's lines from the frequencies of `source` to positions, and write them to `output`.
template <class Source>
INLINE void synthesise(const Line& line, u32 lines_in_batch, Pair* shared, const Source& source, const Output& output) {
  Pair* slots = slots_of(shared, own_line());
  if constexpr (!ALONG_ROWS) {
    transform<false>(line.exists, slots, source, Column<POINTS, POSITIONS_ARE_PAIRED>(line, output.values));
  } else if constexpr (!HAS_SMOOTH_PART) {
    transform<false>(line.exists, slots, source, OutputRows(line, output));
  } else {
    Pair* shared_nodes = shared + LINES * LINE_SLOTS;
    if (line.exists) fetch_nodes(line, output.nodes, shared_nodes + own_line() * NODES);
    transform<false>(line.exists, slots, source, InShared{});
    __syncthreads();
    store_with_smooth_part(lines_in_batch, shared, shared_nodes, output);
  }
}

// The kernel. Depending on the pass, `input` and `output` are noise, partial spectra or fields; in a filter they may
// be the same array. `amplitude_stride` and `noise_stride` are the distances between successive fields, in elements.
// `first_block` is the index of the first pair of normals in a seed's noise. `mean_at`, if not null, overrides
// `mean`. Parameters that the pass does not use are null.
extern "C" __global__ void __launch_bounds__(THREADS, MIN_BLOCKS) KERNEL_NAME(
    u32 lines_in_batch, const Real* input, Real* output,
    const Real* __restrict__ amplitude, u64 amplitude_stride, u64 noise_stride, SEEDS, u32 first_block,
    const Real* others, const Real* __restrict__ nodes, const Real* __restrict__ weights,
    const Real* __restrict__ trend, const Real* __restrict__ mean_at, Real mean) {
  extern __shared__ Pair shared[];
  const Line line(own_line(), lines_in_batch);
  const Spectrum spectrum(line, amplitude, amplitude_stride);
  const Output result = {output, others, nodes, weights, trend, mean_at ? *mean_at : mean};

  if constexpr (IS_FILTER) {
    // The last stage of the analysis and the first of the synthesis use the same thread and slots, so they need no
    // barrier between them.
    analyse(line, shared, input, Filtered{spectrum});
    synthesise(line, lines_in_batch, shared, Filtered{spectrum}, result);
  } else if constexpr (IS_ANALYSIS && AXIS == 0) {
    analyse(line, shared, input, NoiseGradient{spectrum, output + line.field * noise_stride});
  } else if constexpr (IS_ANALYSIS && ALONG_ROWS) {
    analyse(line, shared, input, InShared{});
    __syncthreads();
    if (line.exists) RowSpectra(line, output).separate(slots_of(shared, own_line()));
  } else if constexpr (IS_ANALYSIS) {
    analyse(line, shared, input, Column<LENGTH, false>(line, output));
  } else if constexpr (AXIS == 0) {
    const Words key = SEEDED && line.exists ? field_key(states, state_stride, seed, start, line.field) : Words{};
    const ScaledNoise noise = {spectrum, key, first_block, input + line.field * noise_stride};
    synthesise(line, lines_in_batch, shared, noise, result);
  } else if constexpr (ALONG_ROWS) {
    synthesise(line, lines_in_batch, shared, RowSpectra(line, input), result);
  } else {
    synthesise(line, lines_in_batch, shared, Column<LENGTH, false>(line, input), result);
  }
}
