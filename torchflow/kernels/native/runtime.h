// Support for generated kernels. A V holds one scalar for each of LANES particles.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define LANES 4
typedef double V __attribute__((vector_size(8 * LANES)));
typedef decltype(V{} < V{}) Mask;
#define INLINE static inline __attribute__((always_inline))
#define SEPARATE static __attribute__((noinline))
#define EACH(i, n) for (int i = 0; i < (n); i++)

struct Frame {
  void* const* pointers;   // row arguments, captured tensors, outputs
  const int64_t* strides;  // of the row arguments; 0 where one row is shared
  int64_t first, count;    // the rows of this block
  int thread;
  bool fresh, out_of_range;
};

// Scalar operations

INLINE V splat(double x) { return x - V{}; }
INLINE V truth(Mask m) { return (V)(m & (Mask)splat(1)); }
INLINE V pick(V condition, V a, V b) { return condition != 0.0 ? a : b; }
INLINE V vabs(V x) { return (V)((Mask)x & INT64_MAX); }
INLINE V vmax(V a, V b) { return (a > b) | (a != a) ? a : b; }
INLINE V vmin(V a, V b) { return (a < b) | (a != a) ? a : b; }
INLINE bool any(Mask m) { int64_t seen = 0; EACH(l, LANES) seen |= m[l]; return seen; }

#define BY_LANE(name, f) SEPARATE V v##name(V x) { EACH(l, LANES) x[l] = f(x[l]); return x; }
#define BY_LANE2(f) SEPARATE V v##f(V x, V y) { EACH(l, LANES) x[l] = f(x[l], y[l]); return x; }
#ifdef SLEEF  // the vector maths library inside torch
#define MATH(f) extern "C" V Sleef_##f##d4_u10(V); INLINE V v##f(V x) { return Sleef_##f##d4_u10(x); }
#define MATH2(f) \
  extern "C" V Sleef_##f##d4_u10(V, V); INLINE V v##f(V x, V y) { return Sleef_##f##d4_u10(x, y); }
#else
#define MATH(f) BY_LANE(f, f)
#define MATH2(f) BY_LANE2(f)
#endif
MATH(exp) MATH(expm1) MATH(log) MATH(log1p) MATH(log2) MATH(log10) MATH(sin) MATH(cos) MATH(tan)
MATH(asin) MATH(acos) MATH(atan) MATH(sinh) MATH(cosh) MATH(tanh) MATH(erf) MATH2(atan2) MATH2(pow)
BY_LANE(erfc, erfc) BY_LANE(ceil, ceil) BY_LANE(trunc, trunc) BY_LANE2(fmod)
#ifdef __AVX__  // built-ins, since <immintrin.h> alone takes longer to compile than most kernels
INLINE V vsqrt(V x) { return __builtin_ia32_sqrtpd256(x); }
INLINE V vfloor(V x) { return __builtin_ia32_roundpd256(x, 9); }
INLINE V vround(V x) { return __builtin_ia32_roundpd256(x, 8); }
#else
BY_LANE(sqrt, sqrt) BY_LANE(floor, floor) BY_LANE(round, nearbyint)
#endif

// An index as torch reads it, negative ones from the end. One out of range is reported, not read.
INLINE V checked(V index, double size, Frame& frame) {
  index = index < 0.0 ? index + size : index;
  Mask inside = (index >= 0.0) & (index < size);
  frame.out_of_range |= any(~inside);
  return inside ? index : V{};
}

template <class T> INLINE V gather(const T* table, V offset) {
  EACH(l, LANES) offset[l] = table[(int64_t)offset[l]];
  return offset;
}

// Matrix routines: row-major operands, one after another in `in`, which they may overwrite

SEPARATE void place(V* s, int start, const int* from, int count) {
  EACH(i, count) s[start + i] = s[from[i]];
}

template <int n, int k, int m> SEPARATE void matmul(V* in, V* out) {
  const V *a = in, *b = in + n * k;
  EACH(i, n) for (int j = 0; j < m; j += 4) {
    const int j1 = j + 1 < m ? j + 1 : j, j2 = j + 2 < m ? j + 2 : j, j3 = j + 3 < m ? j + 3 : j;
    V s0 = {}, s1 = {}, s2 = {}, s3 = {};
    EACH(l, k) {
      const V x = a[i * k + l], *row = b + l * m;
      s0 += x * row[j], s1 += x * row[j1], s2 += x * row[j2], s3 += x * row[j3];
    }
    V* row = out + i * m;
    row[j3] = s3, row[j2] = s2, row[j1] = s1, row[j] = s0;
  }
}

// out: the lower factor, then 1 where the matrix is not positive definite.
template <int n> SEPARATE void cholesky(V* a, V* out) {
  Mask failed = {};
  EACH(j, n) {
    V scale = {};
    for (int i = j; i < n; i++) {
      V sum = a[i * n + j];
      EACH(k, j) sum -= out[i * n + k] * out[j * n + k];
      if (i == j) failed |= ~(sum > 0.0), scale = 1.0 / vsqrt(sum);
      out[i * n + j] = sum * scale;
    }
  }
  out[n * n] = truth(failed);
}

INLINE void rotate(V& x, V& y, V c, V s) { const V old = x; x = c * x - s * y, y = s * old + c * y; }
INLINE void swap(Mask m, V& x, V& y) { const V old = x; x = m ? y : x, y = m ? old : y; }

// Cyclic Jacobi. out: eigenvalues in ascending order, then eigenvectors in columns.
template <int n> SEPARATE void eigh(V* a, V* out) {
  V* u = out + n;
  EACH(i, n) EACH(j, n) {
    u[i * n + j] = splat(i == j);
    if (j > i) a[i * n + j] = a[j * n + i];
  }
  for (int sweep = 0, active = 1; active && sweep < 30; sweep++) {
    active = 0;
    EACH(q, n) EACH(p, q) {
      const V off = a[p * n + q], half_gap = 0.5 * (a[q * n + q] - a[p * n + p]);
      const Mask large = off * off > 1e-32 * vabs(a[p * n + p] * a[q * n + q]);
      if (!any(large)) continue;
      active = 1;
      const V radius = vsqrt(half_gap * half_gap + off * off);
      const V t = large ? off / (half_gap < 0.0 ? half_gap - radius : half_gap + radius) : V{};
      const V c = 1.0 / vsqrt(1.0 + t * t), s = t * c;
      EACH(k, n) rotate(a[k * n + p], a[k * n + q], c, s), rotate(u[k * n + p], u[k * n + q], c, s);
      EACH(k, n) rotate(a[p * n + k], a[q * n + k], c, s);
      a[p * n + q] = a[q * n + p] = V{};
    }
  }
  EACH(i, n) out[i] = a[i * n + i];
  EACH(q, n) EACH(p, q) {
    const Mask unordered = out[p] > out[q];
    swap(unordered, out[p], out[q]);
    EACH(k, n) swap(unordered, u[k * n + p], u[k * n + q]);
  }
}

// Gaussian elimination with partial pivoting, applied to the m columns of b too. Returns the parity.
template <int n, int m> INLINE V eliminate(V* a, V* b) {
  V parity = splat(1);
  EACH(j, n) {
    for (int i = j + 1; i < n; i++) {
      const Mask larger = vabs(a[i * n + j]) > vabs(a[j * n + j]);
      if (!any(larger)) continue;
      parity = larger ? -parity : parity;
      for (int k = j; k < n; k++) swap(larger, a[i * n + k], a[j * n + k]);
      EACH(k, m) swap(larger, b[i * m + k], b[j * m + k]);
    }
    const V scale = a[j * n + j] != 0.0 ? 1.0 / a[j * n + j] : V{};
    for (int i = j + 1; i < n; i++) {
      const V ratio = a[i * n + j] * scale;
      for (int k = j + 1; k < n; k++) a[i * n + k] -= ratio * a[j * n + k];
      EACH(k, m) b[i * m + k] -= ratio * b[j * m + k];
    }
  }
  return parity;
}

// out: the sign of the determinant, and the log of its magnitude.
template <int n> SEPARATE void slogdet(V* a, V* out) {
  out[0] = eliminate<n, 0>(a, out), out[1] = V{};
  EACH(i, n) {
    const V pivot = a[i * n + i];
    out[0] *= truth(pivot > 0.0) - truth(pivot < 0.0), out[1] += vlog(vabs(pivot));
  }
}

template <int n> SEPARATE void inverse(V* a, V* out) {
  EACH(i, n) EACH(j, n) out[i * n + j] = splat(i == j);
  eliminate<n, n>(a, out);
  for (int i = n - 1; i >= 0; i--) EACH(j, n) {
    for (int k = i + 1; k < n; k++) out[i * n + j] -= a[i * n + k] * out[k * n + j];
    out[i * n + j] /= a[i * n + i];
  }
}

// Moving rows in and out. A last, short block repeats its final row.

template <class T> SEPARATE void load(const T* rows, int index, int size, V* s, const Frame& f) {
  if (!f.strides[index] && !f.fresh) return;
  const T* row[LANES];
  EACH(l, LANES) row[l] = rows + (f.first + (l < f.count ? l : f.count - 1)) * f.strides[index];
  EACH(i, size) s[i] = V{(double)row[0][i], (double)row[1][i], (double)row[2][i], (double)row[3][i]};
}

template <class T> SEPARATE void store(T* rows, int size, const V* s, const Frame& f) {
  EACH(l, f.count) EACH(i, size) rows[(f.first + l) * size + i] = (T)s[i][l];
}

SEPARATE void accumulate(double* totals, int size, const V* s, const Frame& f) {
  EACH(l, f.count) EACH(i, size) totals[(int64_t)f.thread * size + i] += s[i][l];
}

// Returns 0, or 1 if an index was out of range, or 2 if memory ran out.
INLINE int run_blocks(void (*block)(V*, Frame&), int slots, void* const* pointers,
                      const int64_t* strides, int64_t rows, int threads) {
  const int64_t blocks = (rows + LANES - 1) / LANES;
  int status = 0;
#pragma omp parallel for num_threads(threads) reduction(| : status) if (threads > 1)
  for (int thread = 0; thread < threads; thread++) {
    V* s = (V*)aligned_alloc(sizeof(V), sizeof(V) * slots);
    if (!s) { status |= 2; continue; }
    Frame frame = {pointers, strides, 0, 0, thread, true, false};
    for (int64_t b = blocks * thread / threads; b < blocks * (thread + 1) / threads; b++) {
      frame.first = b * LANES;
      frame.count = rows - frame.first < LANES ? rows - frame.first : LANES;
      block(s, frame);
      frame.fresh = false;
    }
    status |= frame.out_of_range;
    free(s);
  }
  return status;
}

#define ENTRY_POINT(slots) \
  extern "C" int run(void* const* pointers, const int64_t* strides, int64_t rows, int threads) { \
    return run_blocks(block, slots, pointers, strides, rows, threads); \
  }
