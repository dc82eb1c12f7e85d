// Support for generated kernels. A vector holds one scalar for each of LANES particles.
// It uses built-ins, since <math.h> and <immintrin.h> take longer to compile than most kernels.

typedef float F32 __attribute__((vector_size(4 * LANES)));
typedef double F64 __attribute__((vector_size(8 * LANES)));
typedef int32_t I32 __attribute__((vector_size(4 * LANES)));
typedef int64_t I64 __attribute__((vector_size(8 * LANES)));
#if BITS == 32  // the main type fills a register, and truth values are as wide
typedef F32 Main;
typedef I32 Mask;
#define X86(name, size) __builtin_ia32_##name##ps##size
#define SUFFIX "ps"
#else
typedef F64 Main;
typedef I64 Mask;
#define X86(name, size) __builtin_ia32_##name##pd##size
#define SUFFIX "pd"
#endif
template <class V> using Scalar = decltype(+V{}[0]);
template <class V> using Bits = decltype(V{} < V{});

// Scalar operations

#define LIBM(f) __builtin_##f
#define convert __builtin_convertvector
#define splat(V, x) ((Scalar<V>)(x) - V{})
#define BY_LANE(name, f) \
  template <class V> SEPARATE V v##name(V x) { EACH(l, LANES) x[l] = __builtin_##f(x[l]); return x; }
#define MATH(f) BY_LANE(f, f)
#define MATH2(f) \
  template <class V> SEPARATE V v##f(V x, V y) { \
    EACH(l, LANES) x[l] = __builtin_##f(x[l], y[l]); \
    return x; \
  }
MATH(exp) MATH(exp2) MATH(expm1) MATH(log) MATH(log1p) MATH(log2) MATH(log10) MATH(sin) MATH(cos)
MATH(tan) MATH(asin) MATH(acos) MATH(atan) MATH(sinh) MATH(cosh) MATH(tanh) MATH(erf) MATH(erfc)
MATH(sqrt) MATH(floor) MATH(ceil) MATH(trunc) BY_LANE(round, nearbyint)
MATH2(atan2) MATH2(pow) MATH2(hypot) MATH2(fmod) MATH2(copysign)

template <class V> SEPARATE V vlgamma(V x) {  // it is slow, and mostly of a count that lanes share
  V y;
  EACH(l, LANES) y[l] = l && x[l] == x[l - 1] ? y[l - 1] : __builtin_lgamma(x[l]);
  return y;
}
template <class V> INLINE V vabs(V x) { return (V)((Bits<V>)x & ~(Bits<V>)-V{}); }
template <class V> INLINE V vfma(V a, V b, V c) { return a * b + c; }
template <class M> INLINE bool any(M m) { int64_t seen = 0; EACH(l, LANES) seen |= m[l]; return seen; }
#if BYTES == 64 && defined(__AVX512F__)  // assembly, where compilers disagree on the built-in
#define FMA(a, b, c) X86(vfmadd, 512_mask)(a, b, c, -1, 4)
#ifndef __clang__
#define FNMA(a, b, c) X86(vfnmadd, 512_mask)(a, b, c, -1, 4)
#endif
#define WIDE(name, op, option) \
  INLINE Main v##name(Main x) { Main y; asm(op SUFFIX option " %1, %0" : "=v"(y) : "v"(x)); return y; }
INLINE Main vfma(Main a, Main b, Main c) { return FMA(a, b, c); }
WIDE(sqrt, "vsqrt", "") WIDE(round, "vrndscale", " $8,") WIDE(floor, "vrndscale", " $9,")
WIDE(ceil, "vrndscale", " $10,") WIDE(trunc, "vrndscale", " $11,")
INLINE bool any(Mask m) { uint16_t k; asm("vptestmd %1, %1, %0" : "=k"(k) : "v"(m)); return k; }
#elif BYTES == 32 && defined(__AVX2__) && defined(__FMA__)
#define FMA X86(vfmadd, 256)
#ifndef __clang__  // which finds this one by itself
#define FNMA X86(vfnmadd, 256)
#endif
INLINE Main vfma(Main a, Main b, Main c) { return FMA(a, b, c); }
INLINE Main vsqrt(Main x) { return X86(sqrt, 256)(x); }
INLINE Main vround(Main x) { return X86(round, 256)(x, 8); }
INLINE Main vfloor(Main x) { return X86(round, 256)(x, 9); }
INLINE Main vceil(Main x) { return X86(round, 256)(x, 10); }
INLINE Main vtrunc(Main x) { return X86(round, 256)(x, 11); }
INLINE bool any(Mask m) { return X86(movmsk, 256)((Main)m); }
#else
#define FMA vfma
#endif
#ifndef FNMA
#define FNMA(a, b, c) FMA(-(a), b, c)
#endif

template <class V, class T> SEPARATE V gather(const T* table, I64 places) {
  V found;
  EACH(l, LANES) found[l] = table[places[l]];
  return found;
}

// A matrix routine takes its operands one after another.
template <class V> SEPARATE void line_up(V* slots, int start, const int* from, int count) {
  EACH(i, count) slots[start + i] = slots[from[i]];
}
