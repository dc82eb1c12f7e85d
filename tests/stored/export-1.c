/* A user's program for format 1 of an exported filter: that of a random walk with unit variances. */
#include <math.h>
#include <stddef.h>

#include "filter.h"

int main(void) {
  filter_state state;
  filter_workspace work;
  filter_estimate found;
  const filter_real y[FILTER_OBSERVATIONS] = {2};
  filter_start(&state, 1);
  if (filter_step(&state, &work, y, NULL, &found) != FILTER_OK) return 1;
  const double misses[] = {
      found.mean[FILTER_STATES - 1] - 1, found.covariance[FILTER_DIMENSION - 1] - 0.5, found.distance - 2,
      found.step_log_likelihood - state.log_likelihood, found.ess - FILTER_PARTICLES, state.steps - 1.0,
      found.lost + found.collapsed + found.unreliable + FILTER_INPUTS};
  for (int k = 0; k < 7; k++)
    if (fabs(misses[k]) > 1e-9) return 2;
  return FILTER_FORMAT < 1 || FILTER_BAD_INPUT != 1 || FILTER_FAILED != 2;
}
