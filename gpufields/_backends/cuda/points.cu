// Kernels for fields at scattered points: sparse matrix products, and interpolation from a regular lattice. FIELD
// (the thread's field in the batch) and EACH (a grid-stride loop) come from common.cu, and `index_at` and `add_to`
// from conditioning.cu.

// Compute product = U x, with one thread per row. The sparse matrix U has `size` rows of `entries` non-zeros each:
// `index` holds their columns and `weights` their values. `x_size` is the length of each field's x.
extern "C" __global__ void gpufields_sparse_times(
    u32 first_field, Real* __restrict__ product, const Real* __restrict__ x, u64 x_size,
    const void* __restrict__ index, u32 wide, const Real* __restrict__ weights, u32 size, u32 entries) {
  x += FIELD * x_size;
  EACH(row, size) {
    const u64 first = u64(row) * entries;
    Real sum = 0;
    for (u64 j = first; j < first + entries; ++j) sum += weights[j] * x[index_at(index, wide, j)];
    product[FIELD * size + row] = sum;
  }
}

// Compute back += U' y, for the same kind of matrix U.
extern "C" __global__ void gpufields_sparse_add(
    u32 first_field, const Real* __restrict__ y, Real* back, u64 back_size, const void* __restrict__ index,
    u32 wide, const Real* __restrict__ weights, u32 size, u32 entries) {
  back += FIELD * back_size;
  EACH(row, size) {
    const u64 first = u64(row) * entries;
    const Real amount = y[FIELD * size + row];
    for (u64 j = first; j < first + entries; ++j) add_to(back + index_at(index, wide, j), weights[j] * amount);
  }
}

// The separable interpolation weights of one point: TAPS weights along each of the last `ndim` of three axes. The
// earlier axes have length 1, and a single weight of 1.
struct Stencil {
  const Real* weights;
  u64 axis_stride;
  u32 ndim;
  __device__ int taps(int axis) const { return axis + int(ndim) >= 3 ? TAPS : 1; }
  __device__ Real weight(int axis, int tap) const {
    return axis + int(ndim) >= 3 ? weights[(axis + ndim - 3) * axis_stride + tap] : Real(1);
  }
};

// Interpolate an n0 x n1 x n2 lattice at `size` points, with one thread per point. Each value is a weighted sum over
// a box of TAPS^ndim lattice points, whose first corner has the flat index first[point]. `weights` has shape (ndim,
// size, TAPS).
extern "C" __global__ void gpufields_read_stencils(
    u32 first_field, Real* __restrict__ values, const Real* __restrict__ lattice, const void* __restrict__ first,
    u32 wide, const Real* __restrict__ weights, u32 size, u32 ndim, u32 n0, u32 n1, u32 n2) {
  lattice += FIELD * n0 * n1 * n2;
  EACH(point, size) {
    const Stencil stencil = {weights + u64(point) * TAPS, u64(size) * TAPS, ndim};
    Real sums[TAPS] = {}, sum = 0;
    for (int i = 0; i < stencil.taps(0); i++)
      for (int j = 0; j < stencil.taps(1); j++) {
        const Real* line = lattice + index_at(first, wide, point) + (u64(i) * n1 + j) * n2;
        const Real weight = stencil.weight(0, i) * stencil.weight(1, j);
#pragma unroll
        for (int k = 0; k < TAPS; k++) sums[k] += weight * line[k];
      }
#pragma unroll
    for (int k = 0; k < TAPS; k++) sum += sums[k] * stencil.weight(2, k);
    values[FIELD * size + point] = sum;
  }
}

// The transpose of gpufields_read_stencils: add each point's value, times its weights, to its box of the lattice.
extern "C" __global__ void gpufields_add_stencils(
    u32 first_field, const Real* __restrict__ values, Real* lattice, const void* __restrict__ first, u32 wide,
    const Real* __restrict__ weights, u32 size, u32 ndim, u32 n0, u32 n1, u32 n2) {
  lattice += FIELD * n0 * n1 * n2;
  EACH(point, size) {
    const Stencil stencil = {weights + u64(point) * TAPS, u64(size) * TAPS, ndim};
    for (int i = 0; i < stencil.taps(0); i++)
      for (int j = 0; j < stencil.taps(1); j++) {
        Real* line = lattice + index_at(first, wide, point) + (u64(i) * n1 + j) * n2;
        const Real amount = values[FIELD * size + point] * stencil.weight(0, i) * stencil.weight(1, j);
        for (int k = 0; k < TAPS; k++) add_to(line + k, amount * stencil.weight(2, k));
      }
  }
}
