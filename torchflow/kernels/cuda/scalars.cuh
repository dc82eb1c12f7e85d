// The arithmetic of generated CUDA code. It includes nothing, so NVRTC needs no toolkit.
// Build with --std=c++17 --fmad=false: fusing a * b + c would change the values of a user's formula.

#ifdef __CUDACC__
#define LIBM(f) f
#endif
#define INLINE static __device__ __forceinline__
#define SEPARATE static __device__ __noinline__
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define splat(V, x) ((V)(x))

typedef float F32;
typedef double F64;
typedef int I32;
typedef long long I64;
typedef unsigned U32;
typedef unsigned long long U64;

// Long functions are not inlined, since that would triple the time to build.
#define MATH(for32, for64, op) \
  for32 F32 v##op(F32 x) { return LIBM(op##f)(x); } \
  for64 F64 v##op(F64 x) { return LIBM(op)(x); }
#define MATH2(how, op) \
  how F32 v##op(F32 x, F32 y) { return LIBM(op##f)(x, y); } \
  how F64 v##op(F64 x, F64 y) { return LIBM(op)(x, y); }
#define SHORT(op) MATH(INLINE, INLINE, op)
#define LONG(op) MATH(SEPARATE, SEPARATE, op)
SHORT(floor) SHORT(ceil) SHORT(trunc) SHORT(rint) SHORT(fabs) SHORT(sqrt)
MATH(INLINE, SEPARATE, exp) MATH(INLINE, SEPARATE, exp2)
LONG(expm1) LONG(log) LONG(log1p) LONG(log2) LONG(log10) LONG(sin) LONG(cos) LONG(tan)
LONG(asin) LONG(acos) LONG(atan) LONG(sinh) LONG(cosh) LONG(tanh) LONG(erf) LONG(erfc) LONG(lgamma)
MATH2(SEPARATE, atan2) MATH2(SEPARATE, pow) MATH2(SEPARATE, hypot) MATH2(SEPARATE, fmod)
MATH2(INLINE, copysign)
#define vround vrint
#define vabs vfabs
INLINE F32 vfma(F32 a, F32 b, F32 c) { return LIBM(fmaf)(a, b, c); }
INLINE F64 vfma(F64 a, F64 b, F64 c) { return LIBM(fma)(a, b, c); }
#define any(condition) (condition)  // the matrix routines are written for vectors too

template <class T> INLINE void copy(T* to, const T* from, int n) { EACH(k, n) to[k] = from[k]; }
template <class T> INLINE void add(T* to, const T* from, int n) { EACH(k, n) to[k] += from[k]; }
template <class T> INLINE void clear(T* to, int n) { EACH(k, n) to[k] = 0; }

#ifdef __CUDACC__  // host.h has its own
#define SHARED_MEMORY(name) extern __shared__ __align__(16) char name[]
#define KERNEL(Arguments) extern "C" __global__ void __launch_bounds__(MOST_THREADS, LEAST_BLOCKS) kernel
#endif
