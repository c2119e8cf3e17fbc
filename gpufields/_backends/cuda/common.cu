// What the kernels share, such as the noise stream of _operators/noise/threefry.py. The loader defines `Real`.

#define INLINE __device__ __forceinline__
typedef unsigned int u32;
typedef unsigned long long u64;
struct __align__(2 * sizeof(Real)) Pair { Real x, y; };
struct Words { u32 a, b; };

INLINE Words threefry(Words key, u32 x0, u32 x1) {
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

// The parameters that say whose noise a launch makes. `states` is a `Stream.state` on the device, with
// `state_stride` words from one field's row to the next, or 0 if the fields are consecutive ones of a seed.
// If `states` is null, the fields are those of `seed` from `start` on.
#define SEEDS const u32* __restrict__ states, u32 state_stride, u64 seed, u64 start

INLINE Words field_key(SEEDS, u64 field) {
  if (states) {
    const u32* state = states + field * state_stride;
    seed = u64(state[0]) << 32 | state[1];
    start = u64(state[2]) << 32 | state[3];
  }
  const u64 index = state_stride ? start : start + field;
  return threefry({u32(seed >> 32), u32(seed)}, u32(index >> 32), u32(index));
}

// The noise is most of a draw's instructions. So float32 avoids logf, sqrtf and sincospif, whose tests for
// special values add instructions, and whose branches keep neighbouring normals from overlapping.
INLINE void box_muller(Words w, float& radius, float& s, float& c) {
  // u = 2^e (1 + f) with 1 + f in [sqrt(1/2), sqrt(2)). Near 1, u rounds too coarsely, but u - 1 does not.
  const float u = float(w.a) * 0x1p-32f + 0x1p-33f;
  const int exponent_bits = (__float_as_int(u) - 0x3F3504F3) & 0xFF800000;
  const float f = exponent_bits ? __int_as_float(__float_as_int(u) - exponent_bits) - 1.0f
                                : float(int(w.a)) * 0x1p-32f + 0x1p-33f;
  // -2 log u, with log(1 + f) = 2 atanh(t).
  const float t = __fdividef(f, f + 2.0f), tt = t * t;
  const float series = -4.0f + tt * (-4.0f / 3 + tt * (-4.0f / 5 + tt * (-4.0f / 7 + tt * (-4.0f / 9))));
  const float square = t * series + float(exponent_bits) * (-1.386294361f * 0x1p-23f);
  const float inverse = rsqrtf(square), rough = square * inverse;
  radius = rough + (square - rough * rough) * (0.5f * inverse);  // one step of Newton's method

  // Whole quarter turns come off exactly, in integers, so that round-off has no preferred direction.
  const u32 quarters = w.b + (1u << 29);
  const float x = float(int(w.b << 2)) * (1.570796327f * 0x1p-32f), xx = x * x;
  const float cosine = 1.0f + xx * (-1.0f / 2 + xx * (1.0f / 24 + xx * (-1.0f / 720 + xx * (1.0f / 40320))));
  const float sine = x + x * xx * (-1.0f / 6 + xx * (1.0f / 120 + xx * (-1.0f / 5040 + xx * (1.0f / 362880))));
  const bool is_odd = quarters & 1u << 30;
  c = is_odd ? -sine : cosine;
  s = is_odd ? cosine : sine;
  radius = __int_as_float(__float_as_int(radius) ^ (quarters & 1u << 31));
}

INLINE void box_muller(Words w, double& radius, double& s, double& c) {
  radius = sqrt(-2.0 * log((double(w.a) + 0.5) * 0x1p-32));
  sincospi(double(w.b) * 0x1p-31, &s, &c);
}

INLINE Pair normal_pair(Words key, u32 block) {
  Real radius, s, c;
  box_muller(threefry(key, 0, block), radius, s, c);
  return {radius * c, radius * s};
}

// The field of this thread, in a kernel that launch.py starts.
#define FIELD (u64(first_field) + blockIdx.y)

// A loop over one field's entries, shared among its threads. Within a field, indices have 32 bits; the last step
// stops at n, since a full one could wrap.
#define EACH(i, n) \
  for (u32 i = blockIdx.x * blockDim.x + threadIdx.x; i < (n); i += min(gridDim.x * blockDim.x, (n) - i))

// An entry of the half spectrum of an m0 x m1 x m2 torus.
struct Frequency {
  // On the zero and Nyquist planes, it and its conjugate in order; elsewhere, itself twice.
  u32 low, high;
  bool on_plane;
  // Where its amplitude is.
  u32 stored;

  INLINE Frequency(u32 i, u32 m0, u32 m1, u32 m2, bool folded) {
    const u32 kept = m2 / 2 + 1, row = i / kept, k2 = i - row * kept, k0 = row / m1, k1 = row - k0 * m1;
    const u32 j0 = k0 ? m0 - k0 : 0, j1 = k1 ? m1 - k1 : 0;
    on_plane = k2 == 0 || 2 * k2 == m2;
    const u32 partner = on_plane ? (j0 * m1 + j1) * kept + k2 : i;
    low = min(i, partner);
    high = max(i, partner);
    stored = folded ? (min(k0, j0) * (m1 / 2 + 1) + min(k1, j1)) * kept + k2 : low;
  }
};
