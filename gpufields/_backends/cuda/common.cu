// What the kernels share, such as the noise stream of _noise/threefry.py. The loader defines `Real` and three sizes.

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

// An entry of the half spectrum of an m0 x m1 x m2 torus.
struct Frequency {
  // On the zero and Nyquist planes, it and its conjugate in order; elsewhere, itself twice.
  u32 low, high;
  bool on_plane;
  // Where its amplitude is.
  u32 stored;

  __device__ __forceinline__ Frequency(u32 i, u32 m0, u32 m1, u32 m2, bool folded) {
    const u32 kept = m2 / 2 + 1, row = i / kept, k2 = i - row * kept, k0 = row / m1, k1 = row - k0 * m1;
    const u32 j0 = k0 ? m0 - k0 : 0, j1 = k1 ? m1 - k1 : 0;
    on_plane = k2 == 0 || 2 * k2 == m2;
    const u32 partner = on_plane ? (j0 * m1 + j1) * kept + k2 : i;
    low = min(i, partner);
    high = max(i, partner);
    stored = folded ? (min(k0, j0) * (m1 / 2 + 1) + min(k1, j1)) * kept + k2 : low;
  }
};
