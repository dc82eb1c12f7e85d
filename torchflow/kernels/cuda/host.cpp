// Runs a CUDA kernel on the host, in a way that shows up races.
//
// Each thread is a fibre. Blocks, warps and lanes run in shuffled order, and a warp runs as far as it
// can, up to a barrier, before another starts. Shared memory begins as NaN.
#include <setjmp.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

enum State { READY, EXCHANGING, AT_BARRIER, DONE };
enum Status { FINE, DIVERGED, NO_MEMORY, OVERRUN };
constexpr int MOST_THREADS = 1024, MOST_SHARED = 48 << 10, STACK = 4 << 20;

struct Fibre {
  jmp_buf registers;  // unlike swapcontext, a jump makes no system call
  State state;
  char* stack;
};

struct Scheduler {
  Context context;
  void (*enter)(Context*, const void*);
  const void* arguments;
  jmp_buf home;
  unsigned long long posted[32], exchanged[32], random;
  Fibre fibres[MOST_THREADS];
  alignas(16) char shared[MOST_SHARED + 64];
};

static Scheduler own;  // Python lets one launch in at a time

static void pause(State state) {
  Fibre& fibre = own.fibres[own.context.thread.x];
  fibre.state = state;
  if (!_setjmp(fibre.registers)) _longjmp(own.home, 1);
}

static void barrier() { pause(AT_BARRIER); }

static const unsigned long long* exchange(unsigned long long word) {
  own.posted[own.context.thread.x % 32] = word;
  pause(EXCHANGING);
  return own.exchanged;
}

static void live() {
  for (;;) own.enter(&own.context, own.arguments), pause(DONE);
}

static bool resume(unsigned thread) {
  Fibre& fibre = own.fibres[own.context.thread.x = thread];
  if (_setjmp(own.home)) return true;
  if (fibre.stack) _longjmp(fibre.registers, 1);
  void* const stack = mmap(0, STACK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (stack == MAP_FAILED) return false;
  mprotect(fibre.stack = (char*)stack, 1 << 16, PROT_NONE);
  ucontext_t start;
  getcontext(&start);
  start.uc_stack.ss_sp = stack, start.uc_stack.ss_size = STACK;
  makecontext(&start, live, 0);
  setcontext(&start);
  return false;
}

// The numbers below n, from a random start and by a random stride.
struct Order {
  unsigned long long n, start, stride;
  explicit Order(unsigned n) : n(n) {
    static const unsigned long long primes[] = {4294967311, 4294967357, 4294967371, 4294967377, 4294967387};
    own.random = own.random * 6364136223846793005ULL + 1442695040888963407ULL;
    start = (own.random >> 40) % n, stride = primes[(own.random >> 20) % 5] % n;
  }
  unsigned next() { return start += start + stride < n ? stride : stride - n; }
};

// Runs a warp to its next barrier, or to its end.
static Status run_warp(unsigned warp) {
  for (;;) {
    Order lanes(32);
    for (int k = 0; k < 32; k++) if (!resume(32 * warp + lanes.next())) return NO_MEMORY;
    const Fibre* const fibres = own.fibres + 32 * warp;
    for (int k = 1; k < 32; k++) if (fibres[k].state != fibres[0].state) return DIVERGED;
    if (fibres[0].state != EXCHANGING) return FINE;
    memcpy(own.exchanged, own.posted, sizeof(own.posted));
  }
}

static Status run_block(unsigned warps, unsigned shared) {
  memset(own.shared, 0xff, shared + 64);
  do {
    Order order(warps);
    for (unsigned k = 0; k < warps; k++) if (Status status = run_warp(order.next())) return status;
    for (unsigned k = 1; k < warps; k++) if (own.fibres[32 * k].state != own.fibres[0].state) return DIVERGED;
  } while (own.fibres[0].state != DONE);
  for (int k = 0; k < 64; k++) if (own.shared[shared + k] != (char)0xff) return OVERRUN;
  return FINE;
}

extern "C" int launch(void (*enter)(Context*, const void*), const void* arguments, unsigned blocks, unsigned threads,
                      unsigned shared) {
  own.enter = enter, own.arguments = arguments, own.random = 0;  // so that a launch repeats
  own.context = {{0}, {0}, {threads}, own.shared, barrier, exchange};
  Order order(blocks);
  for (unsigned k = 0; k < blocks; k++) {
    own.context.block.x = order.next();
    if (Status status = run_block(threads / 32, shared)) {
      for (Fibre& fibre : own.fibres) if (fibre.stack) munmap(fibre.stack, STACK), fibre.stack = 0;
      return status;
    }
  }
  return FINE;
}
