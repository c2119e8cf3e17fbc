// CUDA C++'s keywords and built-in functions, for g++.
#include <math.h>
#include <stdint.h>
#include <string.h>
#include <type_traits>
#define __device__
#define __host__
#define __global__
#define __constant__
#define __shared__ static
#define __forceinline__ inline
#define __align__(n) __attribute__((aligned(n)))
struct dim3 { unsigned x, y, z; };
template <class A, class B> std::common_type_t<A, B> min(A a, B b) { return b < a || a != a ? b : a; }
template <class A, class B> std::common_type_t<A, B> max(A a, B b) { return b > a || a != a ? b : a; }
template <class To, class From> To bits(From x) { To y; memcpy(&y, &x, sizeof y); return y; }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline unsigned __umulhi(unsigned a, unsigned b) { return (uint64_t)a * b >> 32; }
inline float __int_as_float(int x) { return bits<float>(x); }
inline int __float_as_int(float x) { return bits<int>(x); }
inline float __fdividef(float a, float b) { return a / b; }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline double __longlong_as_double(long long x) { return bits<double>(x); }
inline double cyl_bessel_i0(double x) { return std::cyl_bessel_i(0., fabs(x)); }
inline double cyl_bessel_i1(double x) { return copysign(std::cyl_bessel_i(1., fabs(x)), x); }
inline float cyl_bessel_i0f(float x) { return cyl_bessel_i0(x); }
inline float cyl_bessel_i1f(float x) { return cyl_bessel_i1(x); }
inline double normcdf(double x) { return erfc(-x * M_SQRT1_2) / 2; }
inline void sincospi(double x, double* s, double* c) { sincos(M_PI * x, s, c); }

// A block's dynamic shared memory. `for_host` points a kernel's `extern __shared__` array at it.
static void* dynamic_shared;
