// A binomial draw for one seed. numerics/binomial.py is the definition, and explains it.

INLINE F64 by_inversion(F64 n, F64 p, F64 left) {
  F64 mass = vexp(n * vlog1p(-p)), odds = p / (1 - p), found = 0;
  for (; found < 99 && found < n && (left -= mass) > 0; found++) mass *= odds * (n - found) / (found + 1);
  return found;
}

SEPARATE F64 vbinomial(F64 n, F64 chance, F64 seed) {
  const F64 p = chance > 0.5 ? 1 - chance : chance;
  if (!(n >= 0 && n < 0x1p53 && n == vfloor(n) && p >= 0)) return __longlong_as_double(0x7ff8000000000000);
  const U64 key = __double_as_longlong(seed);
  const F64 found = n * p >= 10 ? by_rejection(n, p, key) : by_inversion(n, p, uniform(key, 1));
  return chance > 0.5 ? n - found : found;
}
