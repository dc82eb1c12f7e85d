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
MATH(lgamma) MATH(sqrt) MATH(floor) MATH(ceil) MATH(trunc) BY_LANE(round, nearbyint)
MATH2(atan2) MATH2(pow) MATH2(hypot) MATH2(fmod) MATH2(copysign)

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

// Matrix routines: row-major operands, one after another in `in`, which they may overwrite

template <class V> SEPARATE void line_up(V* slots, int start, const int* from, int count) {
  EACH(i, count) slots[start + i] = slots[from[i]];
}

template <int n, int k, int m, class V> SEPARATE void matmul(V* in, V* out) {
  const V *a = in, *b = in + n * k;
  EACH(i, n) for (int j = 0; j < m; j += 4) {
    const int j1 = j + 1 < m ? j + 1 : j, j2 = j + 2 < m ? j + 2 : j, j3 = j + 3 < m ? j + 3 : j;
    V s0 = {}, s1 = {}, s2 = {}, s3 = {};
    EACH(l, k) {
      const V x = a[i * k + l], *row = b + l * m;
      s0 = vfma(x, row[j], s0), s1 = vfma(x, row[j1], s1);
      s2 = vfma(x, row[j2], s2), s3 = vfma(x, row[j3], s3);
    }
    V* row = out + i * m;
    row[j3] = s3, row[j2] = s2, row[j1] = s1, row[j] = s0;
  }
}

template <class V> INLINE void rotate(V& x, V& y, V c, V s) {
  const V old = x;
  x = vfma(-s, y, c * x), y = vfma(s, old, c * y);
}

template <class V> INLINE void swap(Bits<V> m, V& x, V& y) {
  const V old = x;
  x = m ? y : x, y = m ? old : y;
}

// Cyclic Jacobi. out: eigenvalues in ascending order, then eigenvectors in columns.
template <int n, class V> SEPARATE void eigh(V* a, V* out) {
  const Scalar<V> negligible = sizeof(Scalar<V>) == 8 ? 1e-32 : 4e-15;
  V *u = out + n, largest = splat(V, 1e-30);  // scaled by it, no square overflows
  EACH(i, n) largest = a[i * n + i] > largest ? a[i * n + i] : largest;
  const V scale = 1 / largest;
  EACH(i, n * n) a[i] *= scale;
  EACH(i, n) EACH(j, n) {
    u[i * n + j] = splat(V, i == j);
    if (j > i) a[i * n + j] = a[j * n + i];
  }
  for (int sweep = 0, active = 1; active && sweep < 30; sweep++) {
    active = 0;
    EACH(q, n) EACH(p, q) {
      const V off = a[p * n + q], half_gap = 0.5f * (a[q * n + q] - a[p * n + p]);
      const auto large = off * off > negligible * vabs(a[p * n + p] * a[q * n + q]);
      if (!any(large)) continue;
      active = 1;
      const V radius = vsqrt(half_gap * half_gap + off * off);
      const V t = large & (radius > 0) ? off / (half_gap < 0 ? half_gap - radius : half_gap + radius) : V{};
      const V c = 1 / vsqrt(1 + t * t), s = t * c;
      EACH(k, n) rotate(a[k * n + p], a[k * n + q], c, s), rotate(u[k * n + p], u[k * n + q], c, s);
      EACH(k, n) rotate(a[p * n + k], a[q * n + k], c, s);
      a[p * n + q] = a[q * n + p] = V{};
    }
  }
  EACH(i, n) out[i] = a[i * n + i] * largest;
  EACH(q, n) EACH(p, q) {
    const auto unordered = out[p] > out[q];
    swap(unordered, out[p], out[q]);
    EACH(k, n) swap(unordered, u[k * n + p], u[k * n + q]);
  }
}

// Gaussian elimination with partial pivoting, applied to the m columns of b too. Returns the parity.
template <int n, int m, class V> INLINE V eliminate(V* a, V* b) {
  V parity = splat(V, 1);
  EACH(j, n) {
    for (int i = j + 1; i < n; i++) {
      const auto larger = vabs(a[i * n + j]) > vabs(a[j * n + j]);
      if (!any(larger)) continue;
      parity = larger ? -parity : parity;
      for (int k = j; k < n; k++) swap(larger, a[i * n + k], a[j * n + k]);
      EACH(k, m) swap(larger, b[i * m + k], b[j * m + k]);
    }
    const V scale = a[j * n + j] != 0 ? 1 / a[j * n + j] : V{};
    for (int i = j + 1; i < n; i++) {
      const V ratio = a[i * n + j] * scale;
      for (int k = j + 1; k < n; k++) a[i * n + k] = vfma(-ratio, a[j * n + k], a[i * n + k]);
      EACH(k, m) b[i * m + k] -= ratio * b[j * m + k];
    }
  }
  return parity;
}

// out: the sign of the determinant, and the log of its magnitude.
template <int n, class V> SEPARATE void slogdet(V* a, V* out) {
  out[0] = eliminate<n, 0>(a, out), out[1] = V{};
  EACH(i, n) {
    const V pivot = a[i * n + i];
    out[0] *= convert((pivot < 0) - (pivot > 0), V), out[1] += vlog(vabs(pivot));
  }
}

template <int n, class V> SEPARATE void inverse(V* a, V* out) {
  EACH(i, n) EACH(j, n) out[i * n + j] = splat(V, i == j);
  eliminate<n, n>(a, out);
  for (int i = n - 1; i >= 0; i--) EACH(j, n) {
    for (int k = i + 1; k < n; k++) out[i * n + j] -= a[i * n + k] * out[k * n + j];
    out[i * n + j] /= a[i * n + i];
  }
}
