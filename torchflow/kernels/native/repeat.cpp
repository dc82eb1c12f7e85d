// Runs a loop again and again on its own results. Its first result says which rows are to go on.
#include <stdlib.h>
#include <string.h>

struct Argument {
  int64_t entries, width, offset;  // bytes of an entry; bytes that those before it take for a row
};

struct List {
  const int64_t *numbers, count;
};

// Arguments below `first` are fixed, those from there to `last` carried, and the rest shared whole.
struct Repeat {
  Run run;
  const void *forward, *backward;
  const Argument* kinds;
  int64_t first, last, arguments, row_bytes, rows_per_thread;
  List forward_reads, backward_reads, seeded, reached;
};

constexpr int64_t CHUNK = 1024;  // rows that are taken to their end together

// Room for the arguments of some rows, with each one's place in the chunk.
struct Level {
  Level* before;
  int64_t room, rows;
  int64_t* index() { return (int64_t*)(this + 1); }
  bool* more() { return (bool*)(index() + room); }
  char* at(const Argument& a) { return (char*)(index() + 2 * room) + a.offset * room; }
};

// Frees its levels when it goes.
struct Levels {
  Level* top = 0;
  Level* add(const Repeat& r, int64_t rows) {
    Level* const level = (Level*)malloc(sizeof(Level) + (16 + r.row_bytes) * rows);
    if (level) *level = {top, rows, rows}, top = level;
    return level;
  }
  ~Levels() {
    for (Level* next; top; top = next) next = top->before, free(top);
  }
};

INLINE void copy(const Argument& a, char* to, int64_t i, const char* from, int64_t j) {
  const int64_t bytes = a.entries * a.width;
  if (bytes == 8) memcpy(to + 8 * i, from + 8 * j, 8);
  else memcpy(to + bytes * i, from + bytes * j, bytes);
}

INLINE void add(const Argument& a, char* to, int64_t i, const char* from, int64_t j) {
  const int64_t n = a.entries;
  if (a.width == 4) EACH(k, n) ((float*)to)[i * n + k] += ((const float*)from)[j * n + k];
  else EACH(k, n) ((double*)to)[i * n + k] += ((const double*)from)[j * n + k];
}

static int once(const Repeat& r, const void* plan, List reads, const Port* known, const Port* outputs, int n,
                int64_t rows, int threads) {
  Port ports[reads.count + n];
  EACH(p, reads.count) ports[p] = known[reads.numbers[p]];
  EACH(p, n) ports[reads.count + p] = outputs[p];
  const int64_t worth = 1 + rows / r.rows_per_thread;
  return r.run(plan, ports, rows, worth < threads ? worth : threads);
}

// Takes rows to their end, and writes the results. Without `results` it keeps each level on the tape.
static int advance(const Repeat& r, const Port* given, const Port* results, int64_t rows, int threads, Levels& tape) {
  Levels own;
  Level *const fixed = own.add(r, rows), *level = 0, *spare = 0;
  if (!fixed) return 2;
  Port known[r.arguments], outputs[1 + r.last - r.first];
  EACH(k, r.arguments) known[k] = given[k];
  EACH(k, r.first) if (given[k].stride)
    known[k].data = (char*)memcpy(fixed->at(r.kinds[k]), given[k].data, rows * r.kinds[k].entries * r.kinds[k].width);
  while (rows) {
    Level* const next = results && spare ? spare : tape.add(r, rows);
    if (!next) return 2;
    outputs[0] = {(char*)next->more(), 1};
    for (int k = r.first; k < r.last; k++) outputs[1 + k - r.first] = {next->at(r.kinds[k]), 1};
    if (int status = once(r, r.forward, r.forward_reads, known, outputs, 1 + r.last - r.first, rows, threads)) return status;
    EACH(i, rows) next->index()[i] = level ? level->index()[i] : i;
    for (int64_t i = rows - 1; i >= 0; i--) {
      if (next->more()[i]) continue;
      rows--;  // the last row takes the place of one that is done
      EACH(k, r.last) {
        const Argument& a = r.kinds[k];
        char* const data = k < r.first ? fixed->at(a) : next->at(a);
        if (results && k >= r.first && results[k - r.first].data) copy(a, results[k - r.first].data, next->index()[i], data, i);
        if (i < rows && (k >= r.first || given[k].stride)) copy(a, data, i, data, rows);
      }
      next->index()[i] = next->index()[rows];
    }
    for (int k = r.first; k < r.last; k++) known[k] = {next->at(r.kinds[k]), r.kinds[k].entries};
    next->rows = rows, spare = level, level = next;
  }
  return 0;
}

// After the arguments come the seeds, and then the gradients, of which sums are added to.
static int retreat(const Repeat& r, const Port* given, int64_t rows, int threads, char* sums) {
  Levels tape, own;
  if (int status = advance(r, given, 0, rows, threads, tape)) return status;
  Level *const totals = own.add(r, rows), *const fixed = own.add(r, rows), *const found = own.add(r, rows);
  if (!totals || !fixed || !found) return 2;
  const Port *const seeds = given + r.arguments, *const wanted = seeds + r.seeded.count;
  memset(totals->at(r.kinds[0]), 0, r.row_bytes * rows);
  EACH(s, r.seeded.count) EACH(i, rows) {
    const Argument& a = r.kinds[r.seeded.numbers[s]];
    copy(a, totals->at(a), i, seeds[s].data, seeds[s].stride ? i : 0);
  }
  for (Level* after = tape.top; after; after = after->before) {
    Level* const level = after->before;
    const int64_t count = level ? level->rows : rows;
    const auto place = [&](int64_t i) { return level ? level->index()[i] : i; };
    Port known[r.arguments + r.seeded.count], outputs[r.reached.count];
    EACH(k, r.arguments) known[k] = given[k];
    if (level) EACH(k, r.last) {
      const Argument& a = r.kinds[k];
      if (k >= r.first) known[k] = {level->at(a), a.entries};
      else if (given[k].stride) EACH(i, count) copy(a, known[k].data = fixed->at(a), i, given[k].data, place(i));
    }
    EACH(s, r.seeded.count) {
      const Argument& a = r.kinds[r.seeded.numbers[s]];
      EACH(i, count) copy(a, fixed->at(a), i, totals->at(a), place(i));
      EACH(i, count) memset(totals->at(a) + place(i) * a.entries * a.width, 0, a.entries * a.width);
      known[r.arguments + s] = {fixed->at(a), a.entries};
    }
    char* sum = sums;
    EACH(g, r.reached.count) {
      const int64_t k = r.reached.numbers[g];
      const Argument& a = r.kinds[k];
      if (k < r.last && (k >= r.first || wanted[g].stride > 0)) outputs[g] = {found->at(a), 1};
      else outputs[g] = {wanted[g].data ? sum : 0, -1}, sum += 8 * a.entries;
    }
    if (int status = once(r, r.backward, r.backward_reads, known, outputs, r.reached.count, count, threads)) return status;
    EACH(g, r.reached.count) {
      const int64_t k = r.reached.numbers[g];
      const Argument& a = r.kinds[k];
      if (outputs[g].stride < 0 && outputs[g].data) add(a, wanted[g].data, 0, outputs[g].data, 0);
      else if (outputs[g].stride > 0) EACH(i, count) {
        if (level && k >= r.first) copy(a, totals->at(a), place(i), outputs[g].data, i);
        else if (wanted[g].data) add(a, wanted[g].data, wanted[g].stride < 0 ? 0 : place(i), outputs[g].data, i);
      }
    }
  }
  return 0;
}

INLINE Port from_row(Port port, const Argument& a, int64_t row) {
  return {port.data && port.stride > 0 ? port.data + row * a.entries * a.width : port.data, port.stride};
}

extern "C" int forward(const Repeat* r, const Port* ports, int64_t rows, int threads) {
  Port some[r->arguments + r->last - r->first];
  for (int64_t row = 0; row < rows; row += CHUNK) {
    EACH(k, r->arguments) some[k] = from_row(ports[k], r->kinds[k], row);
    EACH(j, r->last - r->first) some[r->arguments + j] = from_row(ports[r->arguments + j], r->kinds[r->first + j], row);
    Levels levels;
    if (int status = advance(*r, some, some + r->arguments, rows - row < CHUNK ? rows - row : CHUNK, threads, levels)) return status;
  }
  return 0;
}

extern "C" int backward(const Repeat* r, const Port* ports, int64_t rows, int threads) {
  const int64_t outputs = r->arguments + r->seeded.count;
  int64_t entries = 1;
  EACH(g, r->reached.count) {
    const Argument& a = r->kinds[r->reached.numbers[g]];
    const Port& port = ports[outputs + g];
    if (port.data) memset(port.data, 0, a.entries * a.width * (port.stride < 0 ? 1 : rows));
    entries += a.entries;
  }
  char* const sums = (char*)malloc(8 * entries);
  Port some[outputs + r->reached.count];
  int status = sums ? 0 : 2;
  for (int64_t row = 0; row < rows && !status; row += CHUNK) {
    EACH(p, outputs + r->reached.count) {
      const int64_t k = p < r->arguments ? p : p < outputs ? r->seeded.numbers[p - r->arguments] : r->reached.numbers[p - outputs];
      some[p] = from_row(ports[p], r->kinds[k], row);
    }
    status = retreat(*r, some, rows - row < CHUNK ? rows - row : CHUNK, threads, sums);
  }
  free(sums);
  return status;
}
