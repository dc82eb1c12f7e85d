/* Reads rows of numbers, filters them again and again, and prints the least nanoseconds for a step. */
#include <stdio.h>
#include <time.h>

#include "filter.h"

enum { COLUMNS = FILTER_OBSERVATIONS + FILTER_INPUTS, MOST = 10000 };

int main(void) {
  static filter_real rows[MOST * COLUMNS];
  static filter_state state;
  static filter_workspace work;
  filter_estimate estimate;
  int count = 0, failed = 0;
  for (double value; count < MOST * COLUMNS && scanf("%lf", &value) == 1;) rows[count++] = (filter_real)value;
  double least = 1e30;
  for (const clock_t first = clock(); clock() - first < CLOCKS_PER_SEC / 5;) {
    const clock_t began = clock();
    filter_start(&state, 0);
    for (int k = 0; k < count; k += COLUMNS)
      failed |= filter_step(&state, &work, rows + k, rows + k + FILTER_OBSERVATIONS, &estimate);
    const double each = 1e9 * (double)(clock() - began) / CLOCKS_PER_SEC * COLUMNS / count;
    least = each < least ? each : least;
  }
  printf("%g\n", least);
  return failed;
}
