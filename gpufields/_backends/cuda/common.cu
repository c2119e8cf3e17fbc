// Definitions that all kernels share: random numbers, loops over a batch of fields, and indices into a spectrum. The
// Python loader defines `Real` as float or double.
//
// The noise must match _operators/noise/threefry.py. It is counter-based: Threefry hashes a field's key and a counter
// into 64 bits, from which the Box-Muller transform makes a "block" of two standard normals.

#define INLINE __device__ __forceinline__
typedef unsigned int u32;
typedef unsigned long long u64;
// A complex number x + sqrt(-1) y, or two normals.
struct __align__(2 * sizeof(Real)) Pair { Real x, y; };
// A 64-bit key or random value, as two 32-bit words.
struct Words { u32 a, b; };

// The Threefry-2x32 generator with 20 rounds (Salmon et al. 2011), at the counter (x0, x1).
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

// The kernel parameters that identify each field's noise, by a seed and the field's index under that seed.
// - If `states` is null, the fields have the indices start, start + 1, ... under `seed`.
// - Otherwise the seed and the index are read from `states`, as four words on the device (see `Stream.state`).
//   `state_stride` is 4 if each field has its own four words, and 0 if the fields are consecutive under one seed.
#define SEEDS const u32* __restrict__ states, u32 state_stride, u64 seed, u64 start

// The Threefry key of one field of the batch, which is a hash of its seed and index.
INLINE Words field_key(SEEDS, u64 field) {
  if (states) {
    const u32* state = states + field * state_stride;
    seed = u64(state[0]) << 32 | state[1];
    start = u64(state[2]) << 32 | state[3];
  }
  const u64 index = state_stride ? start : start + field;
  return threefry({u32(seed >> 32), u32(seed)}, u32(index >> 32), u32(index));
}

// The Box-Muller transform. With u = (w.a + 1/2) / 2^32 and the angle 2 pi w.b / 2^32, the two normals are radius * c
// and radius * s, where |radius| = sqrt(-2 log u), and c and s are the angle's cosine and sine. (The float32 version
// may flip the signs of all three.)
//
// Noise accounts for most of a draw's instructions. So the float32 version avoids logf, sqrtf and sincospif, whose
// tests for special values add instructions, and whose branches keep neighbouring normals from overlapping.
INLINE void box_muller(Words w, float& radius, float& s, float& c) {
  // Write u = 2^e (1 + f), with 1 + f in [sqrt(1/2), sqrt(2)); 0x3F3504F3 is sqrt(1/2) as a float. Near 1, u is
  // rounded too coarsely, so there f = u - 1 is computed directly from the integer.
  const float u = float(w.a) * 0x1p-32f + 0x1p-33f;
  const int exponent_bits = (__float_as_int(u) - 0x3F3504F3) & 0xFF800000;
  const float f = exponent_bits ? __int_as_float(__float_as_int(u) - exponent_bits) - 1.0f
                                : float(int(w.a)) * 0x1p-32f + 0x1p-33f;
  // square = -2 log u = -2 log(1 + f) - e log 4, using the Taylor series of log(1 + f) = 2 atanh(t).
  const float t = __fdividef(f, f + 2.0f), tt = t * t;
  const float series = -4.0f + tt * (-4.0f / 3 + tt * (-4.0f / 5 + tt * (-4.0f / 7 + tt * (-4.0f / 9))));
  const float square = t * series + float(exponent_bits) * (-1.386294361f * 0x1p-23f);
  const float inverse = rsqrtf(square), rough = square * inverse;
  radius = rough + (square - rough * rough) * (0.5f * inverse);  // one step of Newton's method

  // Remove the nearest multiple of pi/2 from the angle exactly, in integers, so that round-off favours no direction.
  // The remainder x lies in [-pi/4, pi/4), where Taylor series suffice. The top two bits of `quarters` are the
  // multiple: the lower one swaps sine and cosine, and the upper one flips the sign.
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

// The two normals of one block of a field's noise.
INLINE Pair normal_pair(Words key, u32 block) {
  Real radius, s, c;
  box_muller(threefry(key, 0, block), radius, s, c);
  return {radius * c, radius * s};
}

// The index within the batch of this thread's field, in a kernel that launch.py starts.
#define FIELD (u64(first_field) + blockIdx.y)

// A grid-stride loop over the n entries of one field. Indices have 32 bits, so the last step is shortened to end at
// n: a full step could wrap around.
#define EACH(i, n) \
  for (u32 i = blockIdx.x * blockDim.x + threadIdx.x; i < (n); i += min(gridDim.x * blockDim.x, (n) - i))

// Entry i, in C order, of the half spectrum of a periodic m0 x m1 x m2 grid, which has shape m0 x m1 x (m2 / 2 + 1).
// `folded` says that the amplitudes are even in each frequency, and are stored for one orthant only.
struct Frequency {
  // The smaller and the larger index of the entry and its conjugate, if `on_plane`. Otherwise both equal i.
  u32 low, high;
  // Whether the last frequency is zero or Nyquist. Only those planes hold both members of a conjugate pair.
  bool on_plane;
  // The index of the entry's amplitude.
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
