// Runs a list of instructions for each step of each sequence. It knows nothing of filters.
#include <stdlib.h>
#include <string.h>

enum Work { LOOP, PEAK, SEARCH, TAKE, SPREAD };

// A buffer is the caller's array, with bytes between its steps and its sequences. If that is null
// it lies in a thread's own memory, at `per_step` + `per_sequence` × the room for particles.
// Steps are numbered through `mask`, so with 1 they take turns in two places.
struct Place {
  char* data;
  int64_t per_step, per_sequence, mask;
};

// An instruction is these words, and then a buffer and a stride for each port. Rows of -1 are the particles.
struct Header {
  int64_t work, run, plan, cost, rows, entries, bytes, guarded, ports;
};

struct Job {
  const int64_t *code, *end;
  int64_t buffers, shared_bytes, particle_bytes, work_per_thread, steps, batch, count, reverse;
};

template <class T> static void peak(const T* values, T* found, int64_t count) {
  T best = values[0];
  bool invalid = false;
  for (int64_t i = 0; i < count; i++) best = values[i] > best ? values[i] : best, invalid |= values[i] != values[i];
  *found = invalid ? __builtin_nan("") : best;
}

// The first particle whose running total passes each position.
static void search(const double* weights, const double* positions, int64_t* found, double* totals, int64_t count,
                   int64_t rows) {
  double total = 0;
  for (int64_t i = 0; i < count; i++) totals[i] = total += weights[i];
  const double top = total * (1 - 0x1p-52);
  auto target = [&](int64_t i) { return positions[i] * total < top ? positions[i] * total : top; };
  bool even = rows == count && total > 0;  // one position in each Nth, as systematic resampling has
  for (int64_t i = 0; i < rows; i++) even &= (positions[i] * rows >= i) & (positions[i] * rows < i + 1);
  if (even) {  // count the positions below each total. No step of this waits for the one before.
    memset(found, 0, 8 * rows);
    const double scale = rows / total;
    for (int64_t j = 0; j + 1 < count; j++) {
      int64_t below = totals[j] * scale;
      below = below < rows ? below : rows - 1;
      below += target(below) < totals[j];
      while (below < rows && target(below) < totals[j]) below++;  // these two mend rounding
      while (below && target(below - 1) >= totals[j]) below--;
      if (below < rows) found[below] = j + 1;
    }
    for (int64_t i = 0, at = 0; i < rows; i++) found[i] = at = found[i] > at ? found[i] : at;
    return;
  }
  for (int64_t i = 0; i < rows; i++) {
    int64_t at = 0;
    for (int64_t span = count; span > 1; span -= span / 2) at += totals[at + span / 2 - 1] <= target(i) ? span / 2 : 0;
    found[i] = at;
  }
}

template <class T> static void take(const T* from, const int64_t* index, T* to, int64_t count, int64_t n) {
  if (n == 1) for (int64_t i = 0; i < count; i++) to[i] = from[index[i]];
  else for (int64_t i = 0; i < count; i++) EACH(k, n) to[i * n + k] = from[index[i] * n + k];
}

template <class T> static void spread(const T* from, const int64_t* index, T* to, int64_t count, int64_t n) {
  memset(to, 0, count * n * sizeof(T));
  for (int64_t i = 0; i < count; i++) EACH(k, n) to[index[i] * n + k] += from[i * n + k];
}

template <class T> static void across(const Header& h, const Port* p, int64_t count) {
  if (h.work == PEAK) peak((T*)p[0].data, (T*)p[1].data, count);
  else if (h.work == TAKE) take((T*)p[0].data, (int64_t*)p[1].data, (T*)p[2].data, count, h.entries);
  else spread((T*)p[0].data, (int64_t*)p[1].data, (T*)p[2].data, count, h.entries);
}

static int one_step(const Job& job, char* const* data, double* scratch, int threads) {
  for (const int64_t* word = job.code; word < job.end;) {
    const Header& h = *(const Header*)word;
    word += sizeof(Header) / 8;
    Port ports[h.ports];
    EACH(p, h.ports) ports[p] = {word[0] < 0 ? 0 : data[word[0]], word[1]}, word += 2;
    const int64_t rows = h.rows < 0 ? job.count : h.rows, worth = 1 + rows * h.cost / job.work_per_thread;
    if (h.guarded && *(double*)ports[0].data == 0) continue;
    if (h.work == LOOP) {
      if (int status = ((Run)h.run)((void*)h.plan, ports + h.guarded, rows, worth < threads ? worth : threads)) return status;
    } else if (h.work == SEARCH)
      search((double*)ports[0].data, (double*)ports[1].data, (int64_t*)ports[2].data, scratch, job.count, rows);
    else if (h.bytes == 4) across<float>(h, ports, rows);
    else across<double>(h, ports, rows);
  }
  return 0;
}

static int sequences(const Job& job, const Place* places, int64_t first, int64_t every, int threads) {
  const int64_t room = (job.count + 15) / 16 * 16, own = job.shared_bytes + job.particle_bytes * room;
  char* const memory = (char*)aligned_alloc(64, own + 8 * room);
  char* data[job.buffers];
  int status = memory ? 0 : 2;
  for (int64_t b = first; b < job.batch && !status; b += every)
    for (int64_t k = 0; k < job.steps && !status; k++) {
      const int64_t t = job.reverse ? job.steps - 1 - k : k;
      EACH(i, job.buffers) {
        const Place& p = places[i];
        data[i] = p.data ? p.data + (t & p.mask) * p.per_step + b * p.per_sequence : memory + p.per_step + p.per_sequence * room;
      }
      status = one_step(job, data, (double*)(memory + own), threads);
    }
  free(memory);
  return status;
}

// With `by_sequence` each thread has sequences of its own. Otherwise threads share each loop's rows.
extern "C" int scan(const Job* job, const Place* places, int threads, int by_sequence) {
#ifdef _OPENMP
  if (by_sequence) {
    int status = 0;
#pragma omp parallel for num_threads(threads) reduction(| : status)
    for (int t = 0; t < threads; t++) status |= sequences(*job, places, t, threads, 1);
    return status;
  }
#endif
  return sequences(*job, places, 0, 1, threads);
}
