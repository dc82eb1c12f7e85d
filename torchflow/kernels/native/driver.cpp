// Runs any generated kernel: moves blocks of rows into its slots and out again, on several threads.
#include <pthread.h>
#include <stdlib.h>

// For each port, `table` has its kind and a count, then that many pairs of entry and slot offset.
struct Plan {
  void (*block)(char* slots, int count, int bytes, Frame&);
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

// Several blocks of rows, each with slots of its own, so that a port is set up once for them all.
struct Round {
  char* slots;
  int64_t bytes, row, count;  // per block; the first row, and how many there are
};

// T is the type in a tensor, and S in a slot, where truth is all ones.
template <class T, class S, int lanes> struct Mover {
  typedef S V __attribute__((vector_size(lanes * sizeof(S))));
  typedef S Loose __attribute__((vector_size(lanes * sizeof(S)), aligned(sizeof(S))));
  typedef double Sums __attribute__((vector_size(8 * lanes), aligned(8)));

  typedef signed char Bytes __attribute__((vector_size(lanes), aligned(1)));

  // Rounds come by reference, and are copied field by field: loading one whole would stall on its recent stores.
  static void load(const Port& given, const int32_t* pairs, int n, const volatile Round& round) {
    const Port port = given;
    Round r = {round.slots, round.bytes, round.row, round.count};
    const int64_t stride = port.stride & (BLOCKED - 1), blocks = (r.count + lanes - 1) / lanes;
    if (port.stride >= BLOCKED || !stride) {
      EACH(k, n) {
        char* const to = r.slots + pairs[2 * k + 1];
        if (stride) {
          const Loose* const from = (const Loose*)((const S*)port.data + r.row * stride) + pairs[2 * k];
          EACH(b, blocks) *(V*)(to + b * r.bytes) = from[b * stride];
        } else {
          const S value = ((const T*)port.data)[pairs[2 * k]];
          EACH(b, blocks) *(V*)(to + b * r.bytes) = S(sizeof(T) == 1 ? -value : value) - V{};
        }
      }
      return;
    }
    int64_t done = 0;
    if (stride == 1)  // one number per row is laid out as a slot is
      for (const int64_t offset = pairs[1]; done + lanes <= r.count; done += lanes, r.slots += r.bytes) {
        const T* const from = (const T*)port.data + r.row + done;
        if constexpr (sizeof(T) > 1) *(V*)(r.slots + offset) = *(const Loose*)from;
        else *(V*)(r.slots + offset) = -__builtin_convertvector(*(const Bytes*)from, V);
      }
    for (; done < r.count; done += lanes, r.slots += r.bytes) {
      const T* const first = (const T*)port.data + (r.row + done) * stride;
      if (r.count - done == 1) EACH(k, n) {
        const S value = first[pairs[2 * k]];
        *(V*)(r.slots + pairs[2 * k + 1]) = S(sizeof(T) == 1 ? -value : value) - V{};
      }
      else if (r.count - done < lanes) EACH(k, n) EACH(l, lanes) {  // a short block repeats its last row
        const S value = first[(done + l < r.count ? l : r.count - done - 1) * stride + pairs[2 * k]];
        ((S*)(r.slots + pairs[2 * k + 1]))[l] = sizeof(T) == 1 ? -value : value;
      }
      else EACH(k, n) {
        const T* const p = first + pairs[2 * k];
        V v;
        if constexpr (lanes == 4) v = V{p[0], p[stride], p[2 * stride], p[3 * stride]};
        else if constexpr (lanes == 16) _Pragma("GCC unroll 16") EACH(l, lanes) v[l] = p[l * stride];
        else v = V{p[0], p[stride], p[2 * stride], p[3 * stride],
                   p[4 * stride], p[5 * stride], p[6 * stride], p[7 * stride]};
        *(V*)(r.slots + pairs[2 * k + 1]) = sizeof(T) == 1 ? -v : v;
      }
    }
  }

  // Writes the rows or, given totals, adds them to those.
  static void store(const Port& given, const int32_t* pairs, int n, const volatile Round& round, double* totals) {
    const Port port = given;
    Round r = {round.slots, round.bytes, round.row, round.count};
    if (port.stride >= BLOCKED) {
      EACH(k, n) {
        const char* const from = r.slots + pairs[2 * k + 1];
        Loose* const to = (Loose*)((S*)port.data + r.row * n) + k;
        EACH(b, (r.count + lanes - 1) / lanes) to[b * n] = *(const V*)(from + b * r.bytes);
      }
      return;
    }
    int64_t done = 0;
    const int64_t offset = pairs[1];
    if (n == 1 && totals) {  // kept in a register, in the same order
      Sums sums = *(Sums*)totals;
      for (; done + lanes <= r.count; done += lanes, r.slots += r.bytes)
        sums += __builtin_convertvector(*(V*)(r.slots + offset), Sums);
      *(Sums*)totals = sums;
    }
    if (n == 1 && !totals)
      for (; done + lanes <= r.count; done += lanes, r.slots += r.bytes) {
        T* const to = (T*)port.data + r.row + done;
        if constexpr (sizeof(T) > 1) *(Loose*)to = *(V*)(r.slots + offset);
        else *(Bytes*)to = __builtin_convertvector(*(V*)(r.slots + offset), Bytes) & 1;
      }
    for (; done < r.count; done += lanes, r.slots += r.bytes) {
      T* const first = (T*)port.data + (r.row + done) * n;
      const int count = r.count - done;
      if (count == 1 && !totals) EACH(k, n) first[k] = *(const S*)(r.slots + pairs[2 * k + 1]);
      else EACH(k, n) {
        const S* const slot = (const S*)(r.slots + pairs[2 * k + 1]);
        if (totals && count >= lanes) ((Sums*)totals)[k] += __builtin_convertvector(*(V*)slot, Sums);
        else if (totals) EACH(l, count) totals[k * lanes + l] += slot[l];
        else if (count < lanes) EACH(l, count) first[l * n + k] = slot[l];
        else _Pragma("GCC unroll 8") EACH(l, lanes) first[l * n + k] = slot[l];
      }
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

template <int lanes, class Truth> static void run_rows(Task& task, Round r, int64_t blocks) {
  const Plan& plan = *task.plan;
  Frame frame = {task.ports, true, false};
  for (r.row = task.begin; r.row < task.end; r.row += blocks * lanes, frame.fresh = false) {
    r.count = task.end - r.row < blocks * lanes ? task.end - r.row : blocks * lanes;
    const int32_t* table = plan.table;
    double* totals = task.totals;
    EACH(p, plan.inputs + plan.outputs) {
      const Port& port = task.ports[p];
      const int32_t kind = table[0], n = table[1], *pairs = table + 2;
      if (p == plan.inputs) plan.block(r.slots, (r.count + lanes - 1) / lanes, r.bytes, frame);
      if (n && (p < plan.inputs ? port.stride || frame.fresh : port.data != 0))
        by_kind<lanes, Truth>(kind, [&](auto mover) {
          if (p < plan.inputs) mover.load(port, pairs, n, r);
          else mover.store(port, pairs, n, r, port.stride < 0 ? totals : 0);
        });
      table = pairs + 2 * n, totals += totals && p >= plan.inputs ? n * lanes : 0;
    }
    if (!plan.outputs) plan.block(r.slots, (r.count + lanes - 1) / lanes, r.bytes, frame);  // it only checks
  }
  task.status = frame.fault;
}

static void* run_task(void* given) {
  Task& task = *(Task*)given;
  const int64_t bytes = task.plan->bytes / 128 * 128 + 128;
  const int64_t most = bytes < 700 ? 32 : bytes < 1400 ? 16 : bytes < 3000 ? 8 : 4 + 12000 / bytes;
  const int64_t needed = 1 + (task.end - task.begin - 1) / task.plan->lanes;
  const int64_t blocks = needed < most ? needed : most;  // each part runs on them all
  alignas(128) char near[65536];
  const bool small = blocks * bytes <= sizeof(near);
  const Round round = {small ? near : (char*)aligned_alloc(128, blocks * bytes), bytes};
  if (!round.slots) task.status = 2;
  else if (task.plan->lanes == BYTES / 8) run_rows<BYTES / 8, int64_t>(task, round, blocks);
  else run_rows<BYTES / 4, int32_t>(task, round, blocks);
  if (!small) free(round.slots);
  return 0;
}

static void run_tasks(Task* tasks, int threads) {
  if (threads == 1) return (void)run_task(tasks);
#ifdef _OPENMP  // these are torch's own threads
#pragma omp parallel for num_threads(threads)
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
  bool summed = false;
  EACH(p, plan->outputs) summed |= ports[plan->inputs + p].data && ports[plan->inputs + p].stride < 0;
  double* const totals = summed ? (double*)calloc(threads * size + 1, sizeof(double)) : 0;
  if (summed && !totals) return 2;
  Task tasks[threads];
  EACH(t, threads) {
    const int64_t end = blocks * (t + 1) / threads * lanes;
    tasks[t] = {plan, ports, blocks * t / threads * lanes, end < rows ? end : rows, summed ? totals + t * size : 0, 0};
  }
  run_tasks(tasks, threads);
  const int32_t* table = plan->table;
  const double* next = totals;
  if (summed) EACH(p, plan->inputs + plan->outputs) {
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
