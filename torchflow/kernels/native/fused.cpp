// Runs one group of a tape's operations: copies, short sums, and generated loops between them.
//
// Its code is the bytes of scratch, and then instructions. A place is a block, or -1 for the scratch,
// and an offset in bytes. Block 0 is a flag, which a fault clears.
//   COPY or SUM: bytes of an entry, length of a sum, place to, place from, axes; then for each axis
//                its size, and its strides to and from
//   LOOP:        the function, its plan, entries, ports; then for each port its place and its stride
#include <stdlib.h>

enum { END, COPY, SUM, LOOP };

template <class T> static void copy(T* __restrict to, const T* __restrict from, const int64_t* axis, int axes) {
  const int64_t size = axis[0], out = axis[1], in = axis[2];
  if (axes > 2) return [&] { EACH(i, size) copy(to + i * out, from + i * in, axis + 3, axes - 1); }();
  const int64_t rows = axes == 2 ? size : 1, *const last = axis + 3 * (axes - 1), count = last[0];
  const int64_t near = last[1], far = last[2];
  constexpr int64_t piece = 32 / sizeof(T);
  for (int64_t r = 0; r < rows; r++, to += out, from += in)
    if (near == 1 && far == 1 && count >= piece) {  // the last piece may overlap the one before
      for (int64_t i = 0; i + piece < count; i += piece) __builtin_memcpy(to + i, from + i, 32);
      __builtin_memcpy(to + count - piece, from + count - piece, 32);
    }
    else if (near == 1 && !far) for (int64_t i = 0; i < count; i++) to[i] = *from;
    else for (int64_t i = 0; i < count; i++) to[i * near] = from[i * far];
}

template <class T> static void sum(T* to, const T* from, const int64_t* axis, int axes, int64_t length) {
  for (int64_t i = 0; i < axis[0]; i++, to += axis[1], from += axis[2]) {
    if (axes > 1) { sum(to, from, axis + 3, axes - 1, length); continue; }
    double parts[4] = {};
    int64_t k = 0;
    for (; k + 4 <= length; k += 4) EACH(l, 4) parts[l] += from[k + l];
    for (; k < length; k++) parts[0] += from[k];
    *to = parts[0] + parts[1] + (parts[2] + parts[3]);
  }
}

// Returns 1 if memory ran out.
extern "C" int run(const int64_t* code, char* const* blocks) {
  char* const scratch = (char*)malloc(*code++ + 1);
  const auto at = [&](const int64_t* place) { return (place[0] < 0 ? scratch : blocks[place[0]]) + place[1]; };
  int status = scratch ? 0 : 2;
  while (*code != END && status < 2)
    if (*code == LOOP) {
      Port ports[code[4] + 1];
      EACH(p, code[4]) ports[p] = {at(code + 5 + 3 * p), code[7 + 3 * p]};
      status |= ((Run)code[1])((const void*)code[2], ports, code[3], 1);
      code += 5 + 3 * code[4];
    } else {
      char *const to = at(code + 3), *const from = at(code + 5);
      const int64_t bytes = code[1], axes = code[7], *const axis = code + 8;
      if (*code == SUM && bytes == 4) sum((float*)to, (float*)from, axis, axes, code[2]);
      else if (*code == SUM) sum((double*)to, (double*)from, axis, axes, code[2]);
      else if (bytes == 1) copy(to, from, axis, axes);
      else if (bytes == 4) copy((int32_t*)to, (int32_t*)from, axis, axes);
      else copy((int64_t*)to, (int64_t*)from, axis, axes);
      code = axis + 3 * axes;
    }
  free(scratch);
  if (status) *blocks[0] = 0;
  return status > 1;
}
