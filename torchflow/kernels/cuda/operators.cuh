// Kernels for two of torchflow's own operators. A file defines REAL, and EIGH or else BINOMIAL.

#ifdef BINOMIAL
struct Arguments {
  const F64 *trials, *chances, *seeds;
  F64* draws;
  I64 count;
};

KERNEL(Arguments)(const Arguments a) {
  const I64 i = (I64)blockIdx.x * blockDim.x + threadIdx.x;
  if (i < a.count) a.draws[i] = vbinomial(a.trials[i], a.chances[i], a.seeds[i]);
}
#endif

#ifdef EIGH
// Jacobi's method, with a block for each symmetric matrix. A round pairs off all the axes, as a
// tournament does its players, and rotates every pair at once. Last, the eigenvalues are sorted, and
// their vectors take the matrix's place.
struct Arguments {
  REAL *matrices, *bases, *values;
  I64 size;
};

struct Rotation {
  REAL cosine, sine;
  int p, q;
};

INLINE void rotate(Rotation r, REAL* entries, int stride) {
  const REAL x = entries[r.p * stride], y = entries[r.q * stride];
  entries[r.p * stride] = r.cosine * x - r.sine * y;
  entries[r.q * stride] = r.sine * x + r.cosine * y;
}

#define SHARE(k, n) for (int k = threadIdx.x; k < (n); k += blockDim.x)

KERNEL(Arguments)(const Arguments arguments) {
  const int n = arguments.size, pairs = (n + 1) / 2, last = 2 * pairs - 1;
  REAL* const a = arguments.matrices + (I64)blockIdx.x * n * n;
  REAL* const basis = arguments.bases + (I64)blockIdx.x * n * n;
  const REAL rounding = sizeof(REAL) == 4 ? 0x1p-24 : 0x1p-53;
  SHARED_MEMORY(shared);
  Rotation* const rotations = (Rotation*)shared;
  SHARE(k, n * n) {
    basis[k] = k / n == k % n;
    if (k / n < k % n) a[k] = a[k % n * n + k / n];  // as in torch, the lower triangle counts
  }
  for (int round = 0, quiet = 0; quiet < last && round < 40 * last; round++) {
    __syncthreads();
    SHARE(k, pairs) {
      const int p = (round + k) % last, q = k ? (round + last - k) % last : last;
      const REAL off = q < n ? a[p * n + q] : 0, first = a[p * n + p], second = q < n ? a[q * n + q] : 0;
      const bool turns = vabs(off) > rounding * vsqrt(vabs(first)) * vsqrt(vabs(second));
      const REAL gap = second / 2 - first / 2;
      const REAL tangent = turns ? off / (gap + vcopysign(vhypot(gap, off), gap)) : 0;
      const REAL cosine = 1 / vsqrt(1 + tangent * tangent);
      rotations[k] = {cosine, tangent * cosine, turns ? p : -1, q};
    }
    __syncthreads();
    quiet++;
    EACH(k, pairs) if (rotations[k].p >= 0) quiet = 0;
    SHARE(k, pairs * n) if (const Rotation r = rotations[k % pairs]; r.p >= 0) {
      rotate(r, a + k / pairs * n, 1), rotate(r, basis + k / pairs * n, 1);
    }
    __syncthreads();
    SHARE(k, pairs * n) if (const Rotation r = rotations[k / n]; r.p >= 0) {
      rotate(r, a + k % n, n);
      if (k % n == r.p) a[r.q * n + r.p] = 0;
      if (k % n == r.q) a[r.p * n + r.q] = 0;
    }
  }
  REAL* const diagonal = (REAL*)shared;
  __syncthreads();
  SHARE(k, n) diagonal[k] = a[k * n + k];
  __syncthreads();
  SHARE(j, n) {
    int rank = 0;
    EACH(k, n) rank += k < j ? !(diagonal[k] > diagonal[j]) : diagonal[k] < diagonal[j];
    arguments.values[(I64)blockIdx.x * n + rank] = diagonal[j];
    EACH(k, n) a[k * n + rank] = basis[k * n + j];
  }
}
#endif
