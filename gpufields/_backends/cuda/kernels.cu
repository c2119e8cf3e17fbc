// The noise stream of _noise/threefry.py, and the two passes around cuFFT. The loader defines `Real` and TILE.

typedef unsigned int u32;
typedef unsigned long long u64;
struct __align__(2 * sizeof(Real)) Pair { Real x, y; };
struct Words { u32 a, b; };

__device__ __forceinline__ Words threefry(Words key, u32 x0, u32 x1) {
  const u32 keys[3] = {key.a, key.b, key.a ^ key.b ^ 0x1BD11BDAu};
  const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  x0 += key.a;
  x1 += key.b;
#pragma unroll
  for (int group = 1; group <= 5; group++) {
#pragma unroll
    for (int i = 0; i < 4; i++) {
      const int r = rotations[group % 2 ? i : 4 + i];
      x0 += x1;
      x1 = ((x1 << r) | (x1 >> (32 - r))) ^ x0;
    }
    x0 += keys[group % 3];
    x1 += keys[(group + 1) % 3] + group;
  }
  return {x0, x1};
}

__device__ __forceinline__ Words field_key(u64 seed, u64 index) {
  return threefry({u32(seed >> 32), u32(seed)}, u32(index >> 32), u32(index));
}

__device__ __forceinline__ void box_muller(Words w, float& radius, float& s, float& c) {
  // u rounds too coarsely near 1, but 1 - u does not.
  const float v = (float(~w.a) + 0.5f) * 0x1p-32f;
  const float series = v * (1.0f + v * (0.5f + v * (1.0f / 3.0f)));
  radius = sqrtf(2.0f * (v < 0x1p-8f ? series : -logf((float(w.a) + 0.5f) * 0x1p-32f)));
  sincospif(float(int(w.b)) * 0x1p-31f, &s, &c);
}

__device__ __forceinline__ void box_muller(Words w, double& radius, double& s, double& c) {
  radius = sqrt(-2.0 * log((double(w.a) + 0.5) * 0x1p-32));
  sincospi(double(w.b) * 0x1p-31, &s, &c);
}

__device__ __forceinline__ Pair normal_pair(Words key, u32 block) {
  Real radius, s, c;
  box_muller(threefry(key, 0, block), radius, s, c);
  return {radius * c, radius * s};
}

// Each kernel takes its field from blockIdx.y, and strides over that field's entries. Within a field,
// indices have 32 bits; the last step stops at n, since a full one could wrap.
#define EACH(i, n) \
  for (u32 i = blockIdx.x * blockDim.x + threadIdx.x; i < (n); i += min(gridDim.x * blockDim.x, (n) - i))

extern "C" __global__ void gpufields_normals(Pair* __restrict__ out, u64 seed, u64 start, u32 first, u32 blocks) {
  const Words key = field_key(seed, start + blockIdx.y);
  out += u64(blockIdx.y) * blocks;
  EACH(i, blocks) out[i] = normal_pair(key, first + i);
}

// Noise times amplitude on the half spectrum of an m0 x m1 x m2 torus. `stride` is 0 if all fields share the
// amplitudes.
extern "C" __global__ void gpufields_spectrum(Pair* __restrict__ out, const Real* __restrict__ amplitude, u64 seed,
                                              u64 start, u32 m0, u32 m1, u32 m2, u32 folded, u64 stride) {
  const Words key = field_key(seed, start + blockIdx.y);
  const u32 kept = m2 / 2 + 1, size = m0 * m1 * kept;
  out += u64(blockIdx.y) * size;
  amplitude += blockIdx.y * stride;
  EACH(i, size) {
    const u32 row = i / kept, k2 = i - row * kept, k0 = row / m1, k1 = row - k0 * m1;
    const u32 j0 = k0 ? m0 - k0 : 0, j1 = k1 ? m1 - k1 : 0;
    // On the zero and Nyquist planes, both of a conjugate pair of entries go through the same
    // arithmetic on the same operands, so the plane is Hermitian to the bit.
    const bool plane = k2 == 0 || 2 * k2 == m2;
    const u32 partner = plane ? (j0 * m1 + j1) * kept + k2 : i;
    const u32 low = min(i, partner), high = max(i, partner);
    const Real scale = amplitude[folded ? (min(k0, j0) * (m1 / 2 + 1) + min(k1, j1)) * kept + k2 : low];
    Pair z = normal_pair(key, low);
    if (plane) {
      const Pair other = normal_pair(key, high);
      z.x = Real(0.5) * (z.x + other.x);
      z.y = Real(0.5) * (z.y - other.y) * (low == high ? 0 : i == low ? 1 : -1);
    }
    out[i] = {scale * z.x, scale * z.y};
  }
}

// Crop the torus, add the other levels, anchor and add the mean. A null pointer leaves its term out.
// Strides count values: field, axis 0, axis 1. `nodes` is a smooth part that still wants interpolating along
// axis 0, by a `width` x `order` matrix on each panel. A thread makes TILE rows, so that it loads each node once.
extern "C" __global__ void gpufields_finish(Real* __restrict__ out, u32 n0, u32 n1, u32 n2,
                                            const Real* __restrict__ torus, u64 tf, u64 t0, u64 t1,
                                            const Real* __restrict__ others, u64 of, u64 o0, u64 o1,
                                            const Real* __restrict__ nodes, const Real* __restrict__ weights,
                                            u32 panels, u32 width, u32 order,
                                            const Real* __restrict__ trend, Real mean, u32 anchored) {
  const u64 field = blockIdx.y;
  const u32 columns = n1 * n2, tiles = (width + TILE - 1) / TILE;
  out += field * n0 * columns;
  if (nodes) nodes += field * panels * order * columns;
  auto cropped = [=](u32 i0, u32 i1, u32 i2) {
    return (torus ? torus[field * tf + i0 * t0 + i1 * t1 + i2] : Real(0)) +
           (others ? others[field * of + i0 * o0 + i1 * o1 + i2] : Real(0));
  };
  Real anchor = 0;
  if (anchored) {
    for (u32 k = 0; k < order; k++) anchor += weights[k] * nodes[u64(k) * columns];
    anchor += cropped(0, 0, 0);
  }
  EACH(i, panels * tiles * columns) {
    const u32 tile = i / columns, column = i - tile * columns, i1 = column / n2, i2 = column - i1 * n2;
    const u32 panel = tile / tiles, first = (tile - panel * tiles) * TILE;
    Real smooth[TILE] = {};
    for (u32 k = 0; k < order; k++) {
      const Real node = nodes[u64(panel * order + k) * columns + column];
#pragma unroll
      for (u32 r = 0; r < TILE; r++) smooth[r] += weights[min(first + r, width - 1) * order + k] * node;
    }
#pragma unroll
    for (u32 r = 0; r < TILE; r++) {
      const u32 i0 = panel * width + first + r, at = i0 * columns + column;
      if (first + r >= width || i0 >= n0) continue;
      const Real value = anchored && at == 0 ? Real(0) : smooth[r] + cropped(i0, i1, i2) - anchor;
      out[at] = value + (trend ? trend[at] : mean);
    }
  }
}

// rows[:, index[j]] += values[:, j], where an index may repeat. `wide` says whether indices have 64 bits.
extern "C" __global__ void gpufields_add_at(Real* rows, u64 row_size, const void* __restrict__ index, u32 wide,
                                            const Real* __restrict__ values, u32 count) {
  rows += blockIdx.y * row_size;
  values += u64(blockIdx.y) * count;
  EACH(j, count) {
    Real* target = rows + (wide ? ((const u64*)index)[j] : ((const u32*)index)[j]);
#ifdef __CUDA_ARCH__
    atomicAdd(target, values[j]);
#else  // built for a CPU, where threads take turns
    *target += values[j];
#endif
  }
}
