/* The least firmware that runs a filter, so that a linker keeps all that it needs and no more. */
#include "filter.h"

filter_real row[FILTER_OBSERVATIONS + FILTER_INPUTS + 1];
filter_state state;
filter_workspace work;
filter_estimate estimate;

void begin(void) {
  filter_start(&state, 0);
  for (;;) filter_step(&state, &work, row, row + FILTER_OBSERVATIONS, &estimate);
}
