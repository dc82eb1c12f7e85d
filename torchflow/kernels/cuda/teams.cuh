// Where particles meet. The threads that share a sequence are a team: one block, or several.
//
// Each warp owns a run of consecutive particles, and leaves its partial results in memory. After a
// barrier, or in the next launch, the team's first block combines them in a fixed order.

#define WARP 0xffffffffu

// A caller's array. At step t of sequence b it is at data + (t & mask) * per_step + b * per_sequence.
struct Place {
  char* data;
  I64 per_step, per_sequence, mask;
};

struct Job {
  char *near, *far;  // working memory for the sequences and for their particles; null for shared memory
  I64 near_bytes, far_bytes;
  int* fault;         // is set if torch might raise an error; may be null
  const I64* clock;   // how many steps earlier launches have taken; null for none
  I64 steps, length, reverse;  // the steps of this launch, and of the whole call
  I64 count, rows;    // the rows of one team, and of all of them
  I64 run;            // the rows of one warp
  I64 blocks;         // of a team, in this launch
  I64 first, stop;    // the phases to run
};

struct Team {
  I64 count;
  int warps;       // that have particles
  int warp, lane;  // this thread's
};

template <class T> INLINE T warp_sum(T x) {
  for (int d = 16; d; d /= 2) x += __shfl_xor_sync(WARP, x, d);
  return x;
}

template <class T> INLINE T greater(T a, T b) { return a > b || a != a ? a : b; }  // NaN wins

template <class T> INLINE T warp_peak(T x) {
  for (int d = 16; d; d /= 2) x = greater(x, __shfl_xor_sync(WARP, x, d));
  return x;
}

// The sum over the lanes from `start` up to this one.
template <class T> INLINE T warp_running_sum(T x, int lane, int start) {
  for (int d = 1; d < 32; d *= 2) {
    const T below = __shfl_up_sync(WARP, x, d);
    if (lane - d >= start) x += below;
  }
  return x;
}

// Adds a warp's values to its partial sums, or starts those if they are `fresh`.
template <class T> SEPARATE void partial_sums(Team team, const T* values, int n, T* partials, bool live, bool fresh) {
  EACH(k, n) {
    const T sum = warp_sum(live ? values[k] : T(0));
    T* const own = partials + (I64)k * team.warps + team.warp;
    if (!team.lane) *own = fresh ? sum : *own + sum;
  }
}

template <class T> INLINE void partial_peak(Team team, T value, T* partials) {
  value = warp_peak(value);
  if (!team.lane) partials[team.warp] = value;
}

// `turn` staggers the calls of a phase, so that different warps take them.
template <class T> SEPARATE void whole_sums(Team team, const T* partials, int n, T* sums, int turn) {
  const bool few = team.warps <= 32;  // then a thread does for each sum
  const int width = few ? 1 : 32, takers = blockDim.x / width;
  for (int k = (threadIdx.x + 32 * turn) % blockDim.x / width; k < n; k += takers) {
    F64 sum = 0;
    for (int w = team.lane % width; w < team.warps; w += width) sum += partials[(I64)k * team.warps + w];
    if (!few) sum = warp_sum(sum);
    if (few || !team.lane) sums[k] = sum;
  }
}

template <class T> SEPARATE void whole_peak(Team team, const T* partials, T* peak) {
  if (threadIdx.x >= 32) return;
  T best = partials[0];
  for (int w = team.lane; w < team.warps; w += 32) best = greater(best, partials[w]);
  best = warp_peak(best);
  if (!team.lane) *peak = best;
}

// Running totals of weights are integers, so they are exact however many particles there are.
// This returns a particle's within its warp's run, and keeps that run's total so far in `carried`.
INLINE I64 running_total(Team team, F64 weight, bool live, I64& carried) {
  const I64 own = live && weight > 0 ? (I64)((weight < 1 ? weight : 1) * (F64)((1LL << 62) / team.count)) : 0;
  const I64 total = carried + warp_running_sum(own, team.lane, 0);
  carried = __shfl_sync(WARP, total, 31);
  return total;
}

// Turns the totals of the warps' runs into the running total at the end of each.
SEPARATE void run_ends(Team team, const I64* totals, I64* ends) {
  if (threadIdx.x >= 32) return;
  const int each = (team.warps + 31) / 32, first = team.lane * each;
  const int stop = first + each < team.warps ? first + each : team.warps;
  I64 own = 0;
  for (int w = first; w < stop; w++) own += totals[w];
  I64 total = warp_running_sum(own, team.lane, 0) - own;
  for (int w = first; w < stop; w++) ends[w] = total += totals[w];
}

// The first of n ascending totals that exceeds the target, or else the last.
INLINE I64 first_above(const I64* totals, I64 n, I64 target) {
  I64 at = 0;
  for (; n > 1; n -= n / 2) at += totals[at + n / 2 - 1] <= target ? n / 2 : 0;
  return at;
}

// The particle at a position from 0 to 1 in the weights' distribution. It never has weight zero.
INLINE I64 search(Team team, I64 run, const I64* totals, const I64* ends, F64 position) {
  const I64 mass = ends[team.warps - 1];
  I64 target = position > 0 ? (I64)((position < 1 ? position : 1) * (F64)mass) : 0;
  target = target < mass ? target : mass - 1;
  const I64 warp = first_above(ends, team.warps, target), first = warp * run;
  const I64 n = team.count - first < run ? team.count - first : run;
  return first + first_above(totals + first, n, target - (warp ? ends[warp - 1] : 0));
}

// After a fault, which is read only later, an index may be anything.
INLINE I64 in_range(Team team, I64 index) { return index >= 0 && index < team.count ? index : 0; }

// Adds a particle's values to those of the particle that it names. Neighbours mostly name the same
// one, so a warp first adds up each stretch of them.
template <class T> INLINE void spread(Team team, const T* values, I64 index, T* sums, int n, bool live) {
  const U32 heads = __ballot_sync(WARP, __shfl_up_sync(WARP, index, 1) != index) | 1;
  const int start = 31 - __clz(heads & (WARP >> (31 - team.lane)));
  const bool last = team.lane == 31 || (heads >> (team.lane + 1) & 1);
  EACH(k, n) {
    const T sum = warp_running_sum(live ? values[k] : T(0), team.lane, start);
    if (last) atomicAdd(sums + in_range(team, index) * n + k, sum);
  }
}
