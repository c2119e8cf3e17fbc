// The passes of a draw, before and after cuFFT.

// Blocks `first ..` of the noise. If there is a `scale`, its `size` entries multiply the normals from `skip` on.
extern "C" __global__ void gpufields_normals(
    u32 first_field, Pair* __restrict__ out, SEEDS, u32 first, u32 blocks, const Real* __restrict__ scale, u32 skip,
    u64 size) {
  const Words key = field_key(states, state_stride, seed, start, FIELD);
  out += FIELD * blocks;
  EACH(i, blocks) {
    Pair z = normal_pair(key, first + i);
    const u64 at = 2 * u64(i) - skip;  // before the first, it wraps to beyond `size`
    if (scale && at < size) z.x *= scale[at];
    if (scale && at + 1 < size) z.y *= scale[at + 1];
    out[i] = z;
  }
}

// Step `i` of a `Run` of _operators/noise/lattice.py, under one of the keys so far; before the first axis, under the root.
__device__ __forceinline__ Words lattice_step(u32 i, const Words* keys, u64 root, u64 first, u32 steps, u32 period,
                                              u32 shift) {
  const u32 line = i / steps;
  const u64 counter = first + (i - line * steps + shift) % period;
  return threefry(keys ? keys[line] : Words{u32(root >> 32), u32(root)}, u32(counter >> 32), u32(counter));
}

// The keys of lines of the lattice, after one more of their coordinates.
extern "C" __global__ void gpufields_line_keys(
    u32 first_field, Words* __restrict__ out, u32 size, const Words* __restrict__ keys, u64 root, u64 first,
    u32 steps, u32 period, u32 shift) {
  EACH(i, size) out[i] = lattice_step(i, keys, root, first, steps, period, shift);
}

// The same blocks of each of those lines.
extern "C" __global__ void gpufields_lines(
    u32 first_field, Pair* __restrict__ out, u32 size, const Words* __restrict__ keys, u64 root, u64 first,
    u32 steps, u32 period, u32 shift) {
  EACH(i, size) {
    Real radius, s, c;
    box_muller(lattice_step(i, keys, root, first, steps, period, shift), radius, s, c);
    out[i] = {radius * c, radius * s};
  }
}

// Words that come as arguments, since a graph cannot hold a copy from the host's pageable memory.
struct Parcel { u32 words[PARCEL]; };
extern "C" __global__ void gpufields_unpack(u32 first_field, u32* __restrict__ out, u32 size, Parcel parcel) {
  EACH(i, size) out[i] = parcel.words[i];
}

// A matrix of any strides, copied into rows of `width` values that are `out_stride` apart. Columns that the matrix
// lacks get the value `fill`.
extern "C" __global__ void gpufields_copy_matrix(
    u32 first_field, Real* __restrict__ out, u64 out_stride, u32 width, const Real* __restrict__ matrix,
    u64 row_stride, u64 column_stride, u32 columns, Real fill) {
  EACH(i, width) out[FIELD * out_stride + i] = i < columns ? matrix[FIELD * row_stride + i * column_stride] : fill;
}

// Noise times amplitude on one field's half spectrum. `noise(i)` gives the two normals of an entry.
template <class Noise>
__device__ __forceinline__ void fill_spectrum(u64 field, Pair* __restrict__ out, const Real* __restrict__ amplitude,
                                              u32 m0, u32 m1, u32 m2, u32 folded, Noise noise) {
  const u32 size = m0 * m1 * (m2 / 2 + 1);
  out += field * size;
  EACH(i, size) {
    const Frequency k(i, m0, m1, m2, folded);
    Pair z = noise(k.low);
    // Both of a conjugate pair go through the same arithmetic on the same operands: they agree to the bit.
    if (k.on_plane) {
      const Pair other = noise(k.high);
      z.x = Real(0.5) * (z.x + other.x);
      z.y = Real(0.5) * (z.y - other.y) * (k.low == k.high ? 0 : i == k.low ? 1 : -1);
    }
    const Real scale = amplitude[k.stored];
    out[i] = {scale * z.x, scale * z.y};
  }
}

// From a seed's blocks `first ..`. `stride` is 0 if all fields share the amplitudes.
extern "C" __global__ void gpufields_spectrum(
    u32 first_field, Pair* __restrict__ out, const Real* __restrict__ amplitude, u32 m0, u32 m1, u32 m2, u32 folded,
    u64 stride, SEEDS, u32 first) {
  const Words key = field_key(states, state_stride, seed, start, FIELD);
  fill_spectrum(FIELD, out, amplitude + FIELD * stride, m0, m1, m2, folded,
                [=](u32 i) { return normal_pair(key, first + i); });
}

// From rows of normals that are given. Those are aligned for one value, not for a pair.
extern "C" __global__ void gpufields_spectrum_of(
    u32 first_field, Pair* __restrict__ out, const Real* __restrict__ amplitude, u32 m0, u32 m1, u32 m2, u32 folded,
    u64 stride, const Real* __restrict__ xi, u64 row_size) {
  const Real* row = xi + FIELD * row_size;
  fill_spectrum(FIELD, out, amplitude + FIELD * stride, m0, m1, m2, folded,
                [=](u32 i) { return Pair{row[2 * u64(i)], row[2 * u64(i) + 1]}; });
}

// One node's weight in each row of a tile, aligned so that a load takes 16 bytes.
struct __align__(16) Weights { Real of_row[TILE]; };

__device__ __forceinline__ void add_rows(Real (&sums)[TILE], u32 rows, const Real* source, u64 stride) {
#pragma unroll
  for (u32 r = 0; r < TILE; r++, source += stride)
    if (r < rows) sums[r] += *source;
}

// Crop the torus, add the other levels, anchor and add the mean. A null pointer leaves its term out, and
// `others` may be `out`. Strides count values: field, axis 0, axis 1. Of n0 x n1 x n2 points, the first `points`
// exist. `nodes` is a smooth part that still wants interpolating along axis 0, from `order` nodes to `width` rows
// on each panel. A thread makes a tile of rows in one column, so that it loads each node once.
extern "C" __global__ void gpufields_finish(
    u32 first_field, Real* out, u32 points, u32 n0, u32 n1, u32 n2, const Real* __restrict__ torus, u64 tf, u64 t0,
    u64 t1, const Real* others, u64 of, u64 o0, u64 o1, const Real* __restrict__ nodes, u64 node_stride,
    const Weights* __restrict__ weights, u32 panels, u32 width, u32 order, const Real* __restrict__ trend,
    const Real* __restrict__ mean_at, Real mean, u32 anchored) {
  const u64 field = FIELD, i = u64(blockIdx.x) * blockDim.x + threadIdx.x;
  const u32 columns = n1 * n2, tiles = (width + TILE - 1) / TILE;
  if (i >= u64(panels * tiles) * columns) return;
  const u32 tile = u32(i) / columns, column = u32(i) - tile * columns, i1 = column / n2, i2 = column - i1 * n2;
  const u32 panel = tile / tiles, first = (tile - panel * tiles) * TILE, i0 = panel * width + first;
  if (i0 >= n0) return;
  const u64 at = u64(i0) * columns + column;
  u32 rows = min(min(width - first, n0 - i0), u32(TILE));
  if (at + u64(rows - 1) * columns >= points) rows--;
  nodes += field * panels * order * node_stride;

  Real sums[TILE] = {};
  const Real* node = nodes + u64(panel * order) * node_stride + column;
  const Weights* weight = weights + first / TILE;
#pragma unroll 1
  for (const Weights* end = weight + order * tiles; weight != end; weight += tiles, node += node_stride) {
    const Weights w = *weight;
#pragma unroll
    for (u32 r = 0; r < TILE; r++) sums[r] += w.of_row[r] * *node;
  }
  if (torus) add_rows(sums, rows, torus + field * tf + i0 * t0 + i1 * t1 + i2, t0);
  if (others) add_rows(sums, rows, others + field * of + i0 * o0 + i1 * o1 + i2, o0);
  if (anchored) {
    Real anchor = 0;
#pragma unroll 1
    for (u32 k = 0; k < order; k++) anchor += weights[k * tiles].of_row[0] * nodes[k * node_stride];
    anchor = anchor + (torus ? torus[field * tf] : Real(0)) + (others ? others[field * of] : Real(0));
#pragma unroll
    for (u32 r = 0; r < TILE; r++) sums[r] -= anchor;
    if (at == 0) sums[0] = 0;
  }
  if (trend) add_rows(sums, rows, trend + at, columns);
  if (mean_at) mean = *mean_at;
  out += field * points + at;
#pragma unroll
  for (u32 r = 0; r < TILE; r++, out += columns)
    if (r < rows) *out = sums[r] + mean;
}
