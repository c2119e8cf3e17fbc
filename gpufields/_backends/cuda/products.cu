// Kernels around cuFFT for the products A' x and A A' x, where A is the square root of a circulant embedding.
//
// The embedding's periodic grid, or "torus", has m0 x m1 x m2 points. The amplitudes are the scaled square roots of
// its eigenvalues, and `stride` is their distance between fields, or 0 if the fields share them. common.cu defines
// FIELD (the thread's field in the batch), EACH (a grid-stride loop) and `Frequency`.

// Pad fields of n0 x n1 x n2 points with zeros, to the size of the torus.
extern "C" __global__ void gpufields_pad(
    u32 first_field, Real* __restrict__ out, u32 m0, u32 m1, u32 m2, const Real* __restrict__ fields, u32 n0,
    u32 n1, u32 n2) {
  out += FIELD * m0 * m1 * m2;
  fields += FIELD * n0 * n1 * n2;
  EACH(i, m0 * m1 * m2) {
    const u32 row = i / m2, i2 = i - row * m2, i0 = row / m1, i1 = row - i0 * m1;
    out[i] = i0 < n0 && i1 < n1 && i2 < n2 ? fields[(i0 * n1 + i1) * n2 + i2] : Real(0);
  }
}

// Multiply half spectra by the eigenvalues, in place. A negative amplitude stands for a negative eigenvalue, and the
// factor 2 undoes the amplitudes' scaling off the zero and Nyquist planes. On those planes one thread writes both
// members of a conjugate pair, so that the result is exactly Hermitian.
extern "C" __global__ void gpufields_filter(
    u32 first_field, Pair* spectra, const Real* __restrict__ amplitude, u32 m0, u32 m1, u32 m2, u32 folded,
    u64 stride) {
  const u32 size = m0 * m1 * (m2 / 2 + 1);
  spectra += FIELD * size;
  amplitude += FIELD * stride;
  EACH(i, size) {
    const Frequency k(i, m0, m1, m2, folded);
    if (i != k.low) continue;
    const Real power = amplitude[k.stored] * (amplitude[k.stored] < 0 ? -amplitude[k.stored] : amplitude[k.stored]) *
                       (k.on_plane ? 1 : 2);
    const Pair z = {power * spectra[i].x, k.on_plane && k.low == k.high ? Real(0) : power * spectra[i].y};
    spectra[i] = z;
    if (k.high != i) spectra[k.high] = {z.x, -z.y};
  }
}

// The last step of A' x: multiply half spectra by the amplitudes, and write them to one row of `xi` per field. Off
// the zero and Nyquist planes an entry also stands for its conjugate, and so counts twice.
extern "C" __global__ void gpufields_to_noise(
    u32 first_field, const Pair* __restrict__ spectra, const Real* __restrict__ amplitude, u32 m0, u32 m1, u32 m2,
    u32 folded, u64 stride, Real* __restrict__ xi, u64 row_size) {
  const u32 size = m0 * m1 * (m2 / 2 + 1);
  spectra += FIELD * size;
  amplitude += FIELD * stride;
  xi += FIELD * row_size;
  EACH(i, size) {
    const Frequency k(i, m0, m1, m2, folded);
    const Real scale = amplitude[k.stored] * (k.on_plane ? 1 : 2);
    const Pair z = spectra[i];
    xi[2 * u64(i)] = scale * z.x;
    xi[2 * u64(i) + 1] = scale * z.y;
  }
}

// Multiply by a small matrix at each frequency k: out[i, k, p] = sum_j matrices[j, i, k] x[j, k, p], for j < inputs
// and i < outputs. The index p < parts runs over values that share a matrix, such as real and imaginary parts. `size`
// is the number of pairs (k, p), and each thread takes one.
extern "C" __global__ void gpufields_mix(
    u32 first_field, Real* __restrict__ out, const Real* __restrict__ matrices, u64 input_stride,
    u64 output_stride, const Real* __restrict__ x, u32 inputs, u32 outputs, u32 size, u32 parts) {
  x += FIELD * inputs * size;
  out += FIELD * outputs * size;
  EACH(at, size) {
    for (u64 i = 0; i < outputs; ++i) {
      const Real* entries = matrices + i * output_stride + at / parts;
      Real sum = 0;
      for (u64 j = 0; j < inputs; ++j) sum += entries[j * input_stride] * x[j * size + at];
      out[i * size + at] = sum;
    }
  }
}
