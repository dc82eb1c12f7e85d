// A binomial draw for each lane's seed. numerics/binomial.py is the definition, and explains it.

INLINE double uniform(uint64_t key, uint64_t number) {
  uint64_t z = key + number * 0x9E3779B97F4A7C15;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EB;
  return (int64_t((z ^ (z >> 31)) >> 12) + 0.5) * 0x1p-52;
}

template <class V> INLINE V by_inversion(V n, V p, V left) {
  V mass = left, odds = p / (1 - p), found = {};
  EACH(l, LANES) if (n[l]) mass[l] = __builtin_exp(n[l] * __builtin_log1p(-p[l]));
  for (double k = 1; k < 100; k++) {
    left -= mass;
    Bits<V> beyond = (left > 0) & (k <= n);
    if (!any(beyond)) break;
    found = beyond ? found + 1 : found;
    mass *= odds * (n - (k - 1)) * (1 / k);
  }
  return found;
}

INLINE double stirling_remainder(double x) {
  if (x < 8) return __builtin_lgamma(x) - (x - 0.5) * __builtin_log(x) + x - 0.9189385332046727;
  double r = 1 / x, s = r * r;
  return (1. / 12 - (1. / 360 - (1. / 1260 - 1. / 1680 * s) * s) * s) * r;
}

INLINE double log_gamma_gap(double a, double b) {
  return (b - 0.5) * __builtin_log1p((a - b) / b) + stirling_remainder(a) - stirling_remainder(b);
}

INLINE double by_rejection(double n, double p, uint64_t key) {
  double spread = __builtin_sqrt(n * p * (1 - p)), b = 1.15 + 2.53 * spread;
  double a = 0.0248 * b + 0.01 * p - 0.0873;
  for (uint64_t number = 1;; number += 2) {
    double u = uniform(key, number) - 0.5, v = uniform(key, number + 1);
    double edge = 0.5 - __builtin_fabs(u), x = (2 * a / edge + b) * u + (n * p + 0.5);
    if (x < 0 || x >= n + 1) continue;
    double k = int64_t(x), mode = int64_t((n + 1) * p);
    if (edge >= 0.07 && v <= 0.92 - 4.2 / b) return k;
    double height = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b);
    double log_ratio = log_gamma_gap(mode + 1, k + 1) + log_gamma_gap(n - mode + 1, n - k + 1);
    log_ratio += (k - mode) * __builtin_log((n - mode + 1) * p / ((mode + 1) * (1 - p)));
    if (__builtin_log(height) <= log_ratio) return k;
  }
}

template <class V> SEPARATE V vbinomial(V n, V chance, V seeds) {
  V p = chance > 0.5 ? 1 - chance : chance, first;
  Bits<V> keys = (Bits<V>)seeds, valid = (n >= 0) & (n < 0x1p53) & (p >= 0);
  valid &= n == convert(convert(valid ? n : V{}, Bits<V>), V);
  Bits<V> many = valid & (n * p >= 10);
  EACH(l, LANES) first[l] = uniform(keys[l], 1);
  V found = by_inversion(valid & ~many ? n : V{}, p, first);
  EACH(l, LANES) if (many[l]) found[l] = by_rejection(n[l], p[l], keys[l]);
  return valid ? (chance > 0.5 ? n - found : found) : splat(V, __builtin_nan(""));
}
