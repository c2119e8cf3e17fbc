// Kernels that draw fields: noise generation, and the steps before and after cuFFT's inverse transform.
//
// common.cu defines FIELD (the thread's field in the batch), EACH (a grid-stride loop), SEEDS and `Frequency`. A
// "block" of noise is two normals. The "torus" is the periodic m0 x m1 x m2 grid of the circulant embedding.

// Generate `blocks` blocks of each field's noise, starting at block `first`. If `scale` is not null, its `size`
// entries multiply the output from normal number `skip` on.
extern "C" __global__ void gpufields_normals(
    u32 first_field, Pair* __restrict__ out, SEEDS, u32 first, u32 blocks, const Real* __restrict__ scale, u32 skip,
    u64 size) {
  const Words key = field_key(states, state_stride, seed, start, FIELD);
  out += FIELD * blocks;
  EACH(i, blocks) {
    Pair z = normal_pair(key, first + i);
    const u64 at = 2 * u64(i) - skip;  // a negative value wraps around, and so fails the tests below
    if (scale && at < size) z.x *= scale[at];
    if (scale && at + 1 < size) z.y *= scale[at + 1];
    out[i] = z;
  }
}

// Hash one more coordinate into a key, for the position-keyed noise of _operators/noise/lattice.py. Each key is
// extended by `steps` coordinates, first + (j + shift) % period for j < steps, and `i` runs over all pairs of a key
// and a j. `keys` is null on the first axis, where the only key is `root`.
__device__ __forceinline__ Words lattice_step(u32 i, const Words* keys, u64 root, u64 first, u32 steps, u32 period,
                                              u32 shift) {
  const u32 line = i / steps;
  const u64 counter = first + (i - line * steps + shift) % period;
  return threefry(keys ? keys[line] : Words{u32(root >> 32), u32(root)}, u32(counter >> 32), u32(counter));
}

// Extend the keys of the lattice's lines by their coordinate along one more leading axis.
extern "C" __global__ void gpufields_line_keys(
    u32 first_field, Words* __restrict__ out, u32 size, const Words* __restrict__ keys, u64 root, u64 first,
    u32 steps, u32 period, u32 shift) {
  EACH(i, size) out[i] = lattice_step(i, keys, root, first, steps, period, shift);
}

// Generate `steps` blocks of noise along each line of the lattice, from that line's key.
extern "C" __global__ void gpufields_lines(
    u32 first_field, Pair* __restrict__ out, u32 size, const Words* __restrict__ keys, u64 root, u64 first,
    u32 steps, u32 period, u32 shift) {
  EACH(i, size) {
    Real radius, s, c;
    box_muller(lattice_step(i, keys, root, first, steps, period, shift), radius, s, c);
    out[i] = {radius * c, radius * s};
  }
}

// Upload `size` words that are passed by value. A CUDA graph can capture that, unlike a copy from pageable memory.
struct Parcel { u32 words[WORDS_PER_UPLOAD]; };
extern "C" __global__ void gpufields_unpack(u32 first_field, u32* __restrict__ out, u32 size, Parcel parcel) {
  EACH(i, size) out[i] = parcel.words[i];
}

// Copy a strided matrix with `columns` columns into rows of `width` values that are `out_stride` apart, and set the
// remaining columns to `fill`. FIELD indexes the rows here.
extern "C" __global__ void gpufields_copy_matrix(
    u32 first_field, Real* __restrict__ out, u64 out_stride, u32 width, const Real* __restrict__ matrix,
    u64 row_stride, u64 column_stride, u32 columns, Real fill) {
  EACH(i, width) out[FIELD * out_stride + i] = i < columns ? matrix[FIELD * row_stride + i * column_stride] : fill;
}

// Write one field's half spectrum as noise times amplitude. `noise(i)` returns the two normals of entry i. On the
// zero and Nyquist planes the noise is replaced by its Hermitian part, as cuFFT's real inverse requires.
template <class Noise>
__device__ __forceinline__ void fill_spectrum(u64 field, Pair* __restrict__ out, const Real* __restrict__ amplitude,
                                              u32 m0, u32 m1, u32 m2, u32 folded, Noise noise) {
  const u32 size = m0 * m1 * (m2 / 2 + 1);
  out += field * size;
  EACH(i, size) {
    const Frequency k(i, m0, m1, m2, folded);
    Pair z = noise(k.low);
    // Both members of a conjugate pair do the same arithmetic on the same operands, so they are exact conjugates.
    if (k.on_plane) {
      const Pair other = noise(k.high);
      z.x = Real(0.5) * (z.x + other.x);
      z.y = Real(0.5) * (z.y - other.y) * (k.low == k.high ? 0 : i == k.low ? 1 : -1);
    }
    const Real scale = amplitude[k.stored];
    out[i] = {scale * z.x, scale * z.y};
  }
}

// Fill the half spectra with seeded noise, starting at block `first`. `stride` is the distance between the amplitudes
// of successive fields, or 0 if they share them.
extern "C" __global__ void gpufields_spectrum(
    u32 first_field, Pair* __restrict__ out, const Real* __restrict__ amplitude, u32 m0, u32 m1, u32 m2, u32 folded,
    u64 stride, SEEDS, u32 first) {
  const Words key = field_key(states, state_stride, seed, start, FIELD);
  fill_spectrum(FIELD, out, amplitude + FIELD * stride, m0, m1, m2, folded,
                [=](u32 i) { return normal_pair(key, first + i); });
}

// Fill the half spectra from the given noise `xi`, with one row per field. A row need not be aligned for a Pair, so
// its values are loaded one at a time.
extern "C" __global__ void gpufields_spectrum_of(
    u32 first_field, Pair* __restrict__ out, const Real* __restrict__ amplitude, u32 m0, u32 m1, u32 m2, u32 folded,
    u64 stride, const Real* __restrict__ xi, u64 row_size) {
  const Real* row = xi + FIELD * row_size;
  fill_spectrum(FIELD, out, amplitude + FIELD * stride, m0, m1, m2, folded,
                [=](u32 i) { return Pair{row[2 * u64(i)], row[2 * u64(i) + 1]}; });
}

// The interpolation weights of one node for TILE_ROWS consecutive rows, aligned for 16-byte loads.
struct __align__(16) Weights { Real of_row[TILE_ROWS]; };

// Add source[r * stride] to sums[r], for r < rows.
__device__ __forceinline__ void add_rows(Real (&sums)[TILE_ROWS], u32 rows, const Real* source, u64 stride) {
#pragma unroll
  for (u32 r = 0; r < TILE_ROWS; r++, source += stride)
    if (r < rows) sums[r] += *source;
}

// The last step of a draw: out = cropped `torus` + `others` + a smooth component, minus the field's first value if
// `anchored`, plus the mean. A null pointer omits its term, and `others` may be the same array as `out`.
// - The output has shape n0 x n1 x n2, of which only the first `points` exist (a 1-D field is reshaped into rows).
// - tf, t0 and t1 are the strides of `torus` by field, axis 0 and axis 1, in elements. Those of `others` are of, o0
//   and o1.
// - `nodes` holds the smooth component, already interpolated along the other axes. Axis 0 is cut into `panels`
//   intervals, and in each of them `weights` interpolates from `order` nodes to `width` rows.
// - The mean is the array `trend`, the device scalar `mean_at` or the number `mean`.
// Each thread computes a tile of TILE_ROWS rows in one column, so that it loads each node only once.
extern "C" __global__ void gpufields_finish(
    u32 first_field, Real* out, u32 points, u32 n0, u32 n1, u32 n2, const Real* __restrict__ torus, u64 tf, u64 t0,
    u64 t1, const Real* others, u64 of, u64 o0, u64 o1, const Real* __restrict__ nodes, u64 node_stride,
    const Weights* __restrict__ weights, u32 panels, u32 width, u32 order, const Real* __restrict__ trend,
    const Real* __restrict__ mean_at, Real mean, u32 anchored) {
  const u64 field = FIELD, i = u64(blockIdx.x) * blockDim.x + threadIdx.x;
  const u32 columns = n1 * n2, tiles = (width + TILE_ROWS - 1) / TILE_ROWS;
  if (i >= u64(panels * tiles) * columns) return;
  const u32 tile = u32(i) / columns, column = u32(i) - tile * columns, i1 = column / n2, i2 = column - i1 * n2;
  const u32 panel = tile / tiles, first = (tile - panel * tiles) * TILE_ROWS, i0 = panel * width + first;
  if (i0 >= n0) return;
  const u64 at = u64(i0) * columns + column;
  u32 rows = min(min(width - first, n0 - i0), u32(TILE_ROWS));
  if (at + u64(rows - 1) * columns >= points) rows--;
  nodes += field * panels * order * node_stride;

  Real sums[TILE_ROWS] = {};
  const Real* node = nodes + u64(panel * order) * node_stride + column;
  const Weights* weight = weights + first / TILE_ROWS;
#pragma unroll 1
  for (const Weights* end = weight + order * tiles; weight != end; weight += tiles, node += node_stride) {
    const Weights w = *weight;
#pragma unroll
    for (u32 r = 0; r < TILE_ROWS; r++) sums[r] += w.of_row[r] * *node;
  }
  if (torus) add_rows(sums, rows, torus + field * tf + i0 * t0 + i1 * t1 + i2, t0);
  if (others) add_rows(sums, rows, others + field * of + i0 * o0 + i1 * o1 + i2, o0);
  if (anchored) {
    Real anchor = 0;
#pragma unroll 1
    for (u32 k = 0; k < order; k++) anchor += weights[k * tiles].of_row[0] * nodes[k * node_stride];
    anchor = anchor + (torus ? torus[field * tf] : Real(0)) + (others ? others[field * of] : Real(0));
#pragma unroll
    for (u32 r = 0; r < TILE_ROWS; r++) sums[r] -= anchor;
    if (at == 0) sums[0] = 0;
  }
  if (trend) add_rows(sums, rows, trend + at, columns);
  if (mean_at) mean = *mean_at;
  out += field * points + at;
#pragma unroll
  for (u32 r = 0; r < TILE_ROWS; r++, out += columns)
    if (r < rows) *out = sums[r] + mean;
}
