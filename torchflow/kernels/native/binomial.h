// A binomial draw for each lane's seed. numerics/binomial.py is the definition, and explains it.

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
