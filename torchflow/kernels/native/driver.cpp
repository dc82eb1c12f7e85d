// Runs any generated kernel: moves blocks of rows into its slots and out again, on several threads.
#include <pthread.h>
#include <stdlib.h>

// For each port, `table` has its kind and a count, then that many pairs of entry and slot offset.
struct Plan {
  void (*block)(char*, Frame&);
  const int32_t* table;
  int64_t lanes, bytes, inputs, outputs, entries;  // `entries` counts those of all outputs
};

struct Task {
  const Plan* plan;
  const Port* ports;
  int64_t begin, end;
  double* totals;  // for each entry of the outputs and each lane
  int status;      // 1 for a fault, 2 if memory ran out
};

// T is the type in a tensor, and S in a slot, where truth is all ones.
template <class T, class S, int lanes> struct Mover {
  static void load(const Port& port, const int32_t* pairs, int n, char* s, int64_t row, int count) {
    const T* rows[lanes];  // a last, short block repeats its final row
    EACH(l, lanes) rows[l] = (const T*)port.data + (row + (l < count ? l : count - 1)) * port.stride;
    EACH(k, n) {
      typedef S V __attribute__((vector_size(lanes * sizeof(S))));
      const int i = pairs[2 * k];
      V v;
      if constexpr (lanes == 4) v = V{rows[0][i], rows[1][i], rows[2][i], rows[3][i]};
      else v = V{rows[0][i], rows[1][i], rows[2][i], rows[3][i], rows[4][i], rows[5][i], rows[6][i], rows[7][i]};
      *(V*)(s + pairs[2 * k + 1]) = sizeof(T) == 1 ? -v : v;
    }
  }

  static void store(const Port& port, const int32_t* pairs, int n, char* s, int64_t row, int count) {
    T* const first = (T*)port.data + row * n;
    EACH(k, n) {
      const S* const slot = (const S*)(s + pairs[2 * k + 1]);
      if (count < lanes) EACH(l, count) first[l * n + k] = slot[l];
      else _Pragma("GCC unroll 8") EACH(l, lanes) first[l * n + k] = slot[l];
    }
  }

  static void add(double* totals, const int32_t* pairs, int n, char* s, int count) {
    EACH(k, n) {
      const S* const slot = (const S*)(s + pairs[2 * k + 1]);
      if (count < lanes) EACH(l, count) totals[k * lanes + l] += slot[l];
      else _Pragma("GCC unroll 8") EACH(l, lanes) totals[k * lanes + l] += slot[l];
    }
  }
};

template <int lanes, class Truth, class Work> INLINE void by_kind(int kind, Work work) {
  if (kind == 0) work(Mover<float, float, lanes>());
  else if (kind == 1) work(Mover<double, double, lanes>());
  else if (kind == 2) work(Mover<int32_t, int32_t, lanes>());
  else if (kind == 3) work(Mover<int64_t, int64_t, lanes>());
  else work(Mover<bool, Truth, lanes>());
}

template <int lanes, class Truth> static void run_rows(Task& task, char* s) {
  const Plan& plan = *task.plan;
  Frame frame = {task.ports, true, false};
  for (int64_t row = task.begin; row < task.end; row += lanes, frame.fresh = false) {
    const int count = task.end - row < lanes ? task.end - row : lanes;
    const int32_t* table = plan.table;
    double* totals = task.totals;
    EACH(p, plan.inputs + plan.outputs) {
      const Port& port = task.ports[p];
      const int32_t kind = table[0], n = table[1], *pairs = table + 2;
      if (p == plan.inputs) plan.block(s, frame);
      if (p < plan.inputs ? port.stride || frame.fresh : port.data != 0)
        by_kind<lanes, Truth>(kind, [&](auto mover) {
          if (p < plan.inputs) mover.load(port, pairs, n, s, row, count);
          else if (port.stride < 0) mover.add(totals, pairs, n, s, count);
          else mover.store(port, pairs, n, s, row, count);
        });
      table = pairs + 2 * n, totals += p < plan.inputs ? 0 : n * lanes;
    }
  }
  task.status = frame.fault;
}

static void* run_task(void* given) {
  Task& task = *(Task*)given;
  char* s = (char*)aligned_alloc(64, task.plan->bytes / 64 * 64 + 64);
  if (!s) task.status = 2;
  else if (task.plan->lanes == 4) run_rows<4, int64_t>(task, s);
  else run_rows<8, int32_t>(task, s);
  free(s);
  return 0;
}

static void run_tasks(Task* tasks, int threads) {
#ifdef _OPENMP  // these are torch's own threads
#pragma omp parallel for num_threads(threads) if (threads > 1)
  for (int t = 0; t < threads; t++) run_task(tasks + t);
#else
  pthread_t helpers[threads];
  int started = 1;
  while (started < threads && !pthread_create(helpers + started, 0, run_task, tasks + started)) started++;
  EACH(t, threads) if (!t || t >= started) run_task(tasks + t);
  for (int t = 1; t < started; t++) pthread_join(helpers[t], 0);
#endif
}

extern "C" int run(const Plan* plan, const Port* ports, int64_t rows, int threads) {
  const int64_t lanes = plan->lanes, blocks = (rows + lanes - 1) / lanes, size = plan->entries * lanes;
  double* const totals = (double*)calloc(threads * size + 1, sizeof(double));
  if (!totals) return 2;
  Task tasks[threads];
  EACH(t, threads) {
    const int64_t end = blocks * (t + 1) / threads * lanes;
    tasks[t] = {plan, ports, blocks * t / threads * lanes, end < rows ? end : rows, totals + t * size, 0};
  }
  run_tasks(tasks, threads);
  const int32_t* table = plan->table;
  const double* next = totals;
  EACH(p, plan->inputs + plan->outputs) {
    const int32_t kind = table[0], n = table[1];
    table += 2 + 2 * n;
    if (p < plan->inputs) continue;
    if (ports[p].data && ports[p].stride < 0) EACH(k, n) {
      double sum = 0;
      EACH(t, threads) EACH(l, lanes) sum += next[t * size + k * lanes + l];
      if (kind == 0) ((float*)ports[p].data)[k] = sum;
      else ((double*)ports[p].data)[k] = sum;
    }
    next += n * lanes;
  }
  int status = 0;
  EACH(t, threads) status |= tasks[t].status;
  free(totals);
  return status;
}
