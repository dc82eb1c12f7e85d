// What the driver and a generated kernel share.
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define SEPARATE static __attribute__((noinline))
#define EACH(i, n) for (int i = 0; i < (n); i++)

// One tensor of a call. The stride is the entries per row; 0 if one row is shared, -1 to add up.
// With BLOCKED added, each entry of a block of rows lies together, as in a slot, and no block is short.
constexpr int64_t BLOCKED = int64_t(1) << 40;
struct Port {
  char* data;
  int64_t stride;
};

// A routine. It returns 0, or 1 for a fault, or 2 if memory ran out.
typedef int (*Run)(const void* plan, const Port* ports, int64_t rows, int threads);

struct Frame {
  const Port* ports;
  bool fresh;  // these slots have not been used before
  bool fault;  // torch might raise an error on one of the rows
};
