#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

typedef float F32;
typedef double F64;
typedef int32_t I32;
typedef int64_t I64;
typedef uint32_t U32;
typedef uint64_t U64;

#define EACH(i, n) for (int i = 0; i < (n); i++)
#define splat(V, x) ((V)(x))
#define any(condition) (condition)

/* A fused multiply-add, wherever the processor has one. */
#if defined(FP_FAST_FMAF) || defined(__FP_FAST_FMAF)
#define fma_F32 fmaf
#else
#define fma_F32(a, b, c) ((a) * (b) + (c))
#endif
#if defined(FP_FAST_FMA) || defined(__FP_FAST_FMA)
#define fma_F64 fma
#else
#define fma_F64(a, b, c) ((a) * (b) + (c))
#endif

/* Defines out = a b, for a of n by k and b of k by m entries. Each comes with its two strides. */
#define PRODUCT(T) \
  static void product_##T(const T *a, int ai, int ak, const T *b, int bk, int bj, int n, int k, int m, T *out) { \
    EACH(i, n) EACH(j, m) { \
      T sum = 0; \
      EACH(l, k) sum = fma_##T(a[i * ai + l * ak], b[l * bk + j * bj], sum); \
      out[i * m + j] = sum; \
    } \
  }
