// The scalar parts of a binomial draw, for both back ends. numerics/binomial.py explains them.

INLINE double uniform(unsigned long long key, unsigned long long number) {
  unsigned long long z = key + number * 0x9E3779B97F4A7C15;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EB;
  return ((long long)((z ^ (z >> 31)) >> 12) + 0.5) * 0x1p-52;
}

INLINE double stirling_remainder(double x) {
  if (x < 8) return LIBM(lgamma)(x) - (x - 0.5) * LIBM(log)(x) + x - 0.9189385332046727;
  double r = 1 / x, s = r * r;
  return (1. / 12 - (1. / 360 - (1. / 1260 - 1. / 1680 * s) * s) * s) * r;
}

INLINE double log_gamma_gap(double a, double b) {
  return (b - 0.5) * LIBM(log1p)((a - b) / b) + stirling_remainder(a) - stirling_remainder(b);
}

INLINE double by_rejection(double n, double p, unsigned long long key) {
  double spread = LIBM(sqrt)(n * p * (1 - p)), b = 1.15 + 2.53 * spread;
  double a = 0.0248 * b + 0.01 * p - 0.0873;
  for (unsigned long long number = 1;; number += 2) {
    double u = uniform(key, number) - 0.5, v = uniform(key, number + 1);
    double edge = 0.5 - LIBM(fabs)(u), x = (2 * a / edge + b) * u + (n * p + 0.5);
    if (x < 0 || x >= n + 1) continue;
    double k = (long long)(x), mode = (long long)((n + 1) * p);
    if (edge >= 0.07 && v <= 0.92 - 4.2 / b) return k;
    double height = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b);
    double log_ratio = log_gamma_gap(mode + 1, k + 1) + log_gamma_gap(n - mode + 1, n - k + 1);
    log_ratio += (k - mode) * LIBM(log)((n - mode + 1) * p / ((mode + 1) * (1 - p)));
    if (LIBM(log)(height) <= log_ratio) return k;
  }
}
