/* A permuted congruential generator (O'Neill, 2014), as a number between 0 and 1. */
static F32 share(U64 *random) {
  const U64 old = *random;
  const U32 mixed = (U32)((old >> 18 ^ old) >> 27), turn = (U32)(old >> 59);
  *random = old * 6364136223846793005u + 1442695040888963407u;
  return ((F32)(mixed >> turn | mixed << (-turn & 31)) + 0.5f) * 0x1p-32f;
}

/* Standard normal numbers, by Box and Muller's method. */
static void draw(U64 *random, F32 *noise, int count) {
  for (int k = 0; k < count; k += 2) {
    const F32 radius = sqrtf(-2 * logf(share(random))), angle = 6.2831853f * share(random);
    noise[k] = radius * cosf(angle);
    if (k + 1 < count) noise[k + 1] = radius * sinf(angle);
  }
}
