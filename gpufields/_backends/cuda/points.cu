// Sparse matrices and interpolation, for fields at scattered points. A thread takes a row or a box.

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

// The transpose, which is added to `back`.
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

// The lattice is n0 x n1 x n2, of which the last `ndim` axes have weights.
struct Box {
  const Real* weights;
  u64 axis_stride;
  u32 ndim;
  __device__ int taps(int axis) const { return axis + int(ndim) >= 3 ? TAPS : 1; }
  __device__ Real weight(int axis, int tap) const {
    return axis + int(ndim) >= 3 ? weights[(axis + ndim - 3) * axis_stride + tap] : Real(1);
  }
};

extern "C" __global__ void gpufields_read_stencils(
    u32 first_field, Real* __restrict__ values, const Real* __restrict__ lattice, const void* __restrict__ first,
    u32 wide, const Real* __restrict__ weights, u32 size, u32 ndim, u32 n0, u32 n1, u32 n2) {
  lattice += FIELD * n0 * n1 * n2;
  EACH(point, size) {
    const Box box = {weights + u64(point) * TAPS, u64(size) * TAPS, ndim};
    Real sums[TAPS] = {}, sum = 0;
    for (int i = 0; i < box.taps(0); i++)
      for (int j = 0; j < box.taps(1); j++) {
        const Real* line = lattice + index_at(first, wide, point) + (u64(i) * n1 + j) * n2;
        const Real weight = box.weight(0, i) * box.weight(1, j);
#pragma unroll
        for (int k = 0; k < TAPS; k++) sums[k] += weight * line[k];
      }
#pragma unroll
    for (int k = 0; k < TAPS; k++) sum += sums[k] * box.weight(2, k);
    values[FIELD * size + point] = sum;
  }
}

extern "C" __global__ void gpufields_add_stencils(
    u32 first_field, const Real* __restrict__ values, Real* lattice, const void* __restrict__ first, u32 wide,
    const Real* __restrict__ weights, u32 size, u32 ndim, u32 n0, u32 n1, u32 n2) {
  lattice += FIELD * n0 * n1 * n2;
  EACH(point, size) {
    const Box box = {weights + u64(point) * TAPS, u64(size) * TAPS, ndim};
    for (int i = 0; i < box.taps(0); i++)
      for (int j = 0; j < box.taps(1); j++) {
        Real* line = lattice + index_at(first, wide, point) + (u64(i) * n1 + j) * n2;
        const Real amount = values[FIELD * size + point] * box.weight(0, i) * box.weight(1, j);
        for (int k = 0; k < TAPS; k++) add_to(line + k, amount * box.weight(2, k));
      }
  }
}
