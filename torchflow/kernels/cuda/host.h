// What CUDA gives a program, for a C++ compiler. host.cpp runs the threads.

struct Index {
  unsigned x;
};

struct Context {
  Index thread, block, block_size;
  char* shared;
  void (*barrier)();
  const unsigned long long* (*exchange)(unsigned long long);  // returns each lane's word
};

#ifndef SCHEDULER
static thread_local Context* context;

#define __device__
#define __grid_constant__
#define __forceinline__ inline
#define __noinline__
#define threadIdx (context->thread)
#define blockIdx (context->block)
#define blockDim (context->block_size)
#define __syncthreads() context->barrier()
#define __clz __builtin_clz
#define LIBM(f) __builtin_##f
#define SHARED_MEMORY(name) char* const name = context->shared
#define KERNEL(Arguments) \
  static void kernel(const Arguments); \
  extern "C" void enter(Context* given, const Arguments* arguments) { context = given, kernel(*arguments); } \
  static void kernel

template <class To, class From> static To as_bits(From from) {
  To to = 0;
  __builtin_memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
  return to;
}
#define __int_as_float as_bits<float, unsigned>
#define __longlong_as_double as_bits<double, unsigned long long>
#define __double_as_longlong as_bits<long long, double>

template <class T> static T __shfl_sync(unsigned, T x, int lane) {
  return as_bits<T>(context->exchange(as_bits<unsigned long long>(x))[lane]);
}
template <class T> static T __shfl_xor_sync(unsigned all, T x, int d) { return __shfl_sync(all, x, threadIdx.x % 32 ^ d); }
template <class T> static T __shfl_up_sync(unsigned all, T x, int d) {
  const int lane = threadIdx.x % 32;
  return __shfl_sync(all, x, lane < d ? lane : lane - d);
}
static unsigned __ballot_sync(unsigned, bool vote) {
  const unsigned long long* votes = context->exchange(vote);
  unsigned found = 0;
  for (int lane = 0; lane < 32; lane++) found |= votes[lane] << lane;
  return found;
}
template <class T> static void atomicAdd(T* to, T x) { *to += x; }  // threads take turns
#endif
