/* A state estimator, exported by torchflow. It is C99, and needs only libm.
 *
 *   static filter_state state;
 *   static filter_workspace work;
 *   filter_estimate estimate;
 *
 *   filter_start(&state, 1);
 *   ...
 *   if (filter_step(&state, &work, y, inputs, &estimate) == FILTER_OK) use(estimate.mean);
 *
 * It allocates nothing and has no global variables. So any number of filters may run at once, each
 * with a state of its own. Do not build it with -ffast-math, since NaN marks what is missing.
 */
#ifndef FILTER_H
#define FILTER_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define FILTER_FORMAT $format /* of this header */
#define FILTER_STATES $size /* numbers in the mean */
#define FILTER_DIMENSION $dimension /* rows of the covariance */
#define FILTER_OBSERVATIONS $width /* numbers in a reading y */
#define FILTER_INPUTS $inputs
#define FILTER_PARTICLES $count /* or Gaussians */

typedef $real filter_real;

enum filter_status {
  FILTER_OK,
  FILTER_BAD_INPUT, /* y is infinite, or an input is not a number of its kind */
  FILTER_FAILED     /* the model gave NaN or infinity, or finds the reading impossible */
};

/* All that goes from one step to the next. It holds no pointers, so it may be copied or stored. */
typedef struct {
  uint64_t random; /* of its random numbers */
  uint64_t steps;  /* taken so far */
$carried
} filter_state;

/* What a step has found. The log-likelihood of all readings so far is in the state. */
typedef struct {
$reported
} filter_estimate;

/* Room to work in. It keeps nothing between steps, so filters on one thread may share it. */
typedef struct {
  filter_state next;
$spare
} filter_workspace;

/* Begin, or begin again. The next reading is of the model's initial state. */
void filter_start(filter_state *state, uint64_t seed);

/* Take in a reading. Unless the result is FILTER_OK, the state and the estimate are as they were.
 *
 * y has FILTER_OBSERVATIONS numbers, with NAN for any that are missing.
 * inputs has FILTER_INPUTS numbers:
$input_places
 */
enum filter_status filter_step(filter_state *state, filter_workspace *work, const filter_real *y,
                               const filter_real *inputs, filter_estimate *estimate);

#ifdef __cplusplus
}
#endif

#endif
