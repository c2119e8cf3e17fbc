// Kernels for conditioning on data: indexing, scatter-add and a sparse product. `Real`, FIELD (the thread's field in
// the batch) and EACH (a grid-stride loop) come from common.cu.

// Index the points of boxes of b0 x b1 x b2 points, which lie on a periodic m0 x m1 x m2 grid. For each of the
// `count` points, `index` is its flat position in an n0 x n1 x n2 field, and `is_covered` says whether it lies inside
// that field. The index of a point outside is clamped, so it is always safe to read. `corners` holds `ndim`
// coordinates per box, which refer to the last `ndim` of the three axes.
extern "C" __global__ void gpufields_box_index(
    u32 first_field, u32* __restrict__ index, bool* __restrict__ is_covered, const u32* __restrict__ corners,
    u32 ndim, u32 count, u32 b0, u32 b1, u32 b2, u32 n0, u32 n1, u32 n2, u32 m0, u32 m1, u32 m2) {
  const u32 sides[3] = {b0, b1, b2}, sizes[3] = {n0, n1, n2}, periods[3] = {m0, m1, m2};
  EACH(i, count) {
    const u32* corner = corners + u64(i / (b0 * b1 * b2)) * ndim;
    u32 rest = i, position = 0, stride = 1;
    bool covered = true;
#pragma unroll
    for (int axis = 2; axis >= 0; axis--) {
      const int coordinate = axis + int(ndim) - 3;
      const u32 along = ((coordinate < 0 ? 0 : corner[coordinate]) + rest % sides[axis]) % periods[axis];
      covered &= along < sizes[axis];
      position += min(along, sizes[axis] - 1) * stride;
      rest /= sides[axis];
      stride *= sizes[axis];
    }
    index[i] = position;
    is_covered[i] = covered;
  }
}

// Read index[j], from an array of 64-bit integers if `wide`, and of 32-bit integers otherwise.
__device__ inline u64 index_at(const void* __restrict__ index, u32 wide, u64 j) {
  return wide ? ((const u64*)index)[j] : ((const u32*)index)[j];
}

// Add atomically to *target.
__device__ inline void add_to(Real* target, Real value) {
#ifdef __CUDA_ARCH__
  atomicAdd(target, value);
#else  // the tests build this for a CPU, and run the threads one after another
  *target += value;
#endif
}

// Scatter-add: rows[:, index[j]] += values[:, j] for j < count, where an index may repeat. Each field has one row.
extern "C" __global__ void gpufields_add_at(
    u32 first_field, Real* rows, u64 row_size, const void* __restrict__ index, u32 wide,
    const Real* __restrict__ values, u32 count) {
  rows += FIELD * row_size;
  values += FIELD * count;
  EACH(j, count) add_to(rows + index_at(index, wide, j), values[j]);
}

// Compute back += U' U x, with one thread per row of the sparse size x size matrix U. Each row of U
// has `entries` non-zeros: `index` holds their columns and `weights` their values.
extern "C" __global__ void gpufields_sparse_gram(
    u32 first_field, Real* back, const Real* __restrict__ x,
    const void* __restrict__ index, u32 wide, const Real* __restrict__ weights, u32 size, u32 entries) {
  const u64 field = FIELD * size;
  EACH(row, size) {
    const u64 first = u64(row) * entries;
    Real sum = 0;
    for (u64 j = first; j < first + entries; ++j) sum += weights[j] * x[field + index_at(index, wide, j)];
    for (u64 j = first; j < first + entries; ++j) add_to(back + field + index_at(index, wide, j), weights[j] * sum);
  }
}
