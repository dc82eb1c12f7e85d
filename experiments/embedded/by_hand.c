/* The Labyrinth robot's extended Kalman filter, as one would write it by hand: sparse Jacobians, and
 * a scalar update for each range that is there. It has an export's interface, and gives the mean and
 * the covariance, but no likelihood.
 */
#include <math.h>
#include <string.h>

#include "filter.h"

static const float ANCHORS[4][2] = {{-0.02f, -0.01f}, {-0.02f, 2.365f}, {2.385f, 2.36f}, {2.385f, -0.005f}};

void filter_start(filter_state *state, uint64_t seed) {
  (void)seed;
  memset(state, 0, sizeof *state);
  state->particles[0] = 1.652f, state->particles[1] = 2.219f, state->particles[2] = 3.14159265f;
  state->roots[0] = state->roots[4] = 0.0025f, state->roots[8] = 0.01f; /* here, the covariance */
}

enum filter_status filter_step(filter_state *state, filter_workspace *work, const float *y, const float *u,
                               filter_estimate *estimate) {
  float *x = state->particles, *P = state->roots;
  (void)work;
  if (state->steps++) {
    const float way = u[2] * (u[0] + u[1]) / 2, turn = u[2] * (u[1] - u[0]) / 0.157f;
    const float dx = way * cosf(x[2] + turn / 2), dy = way * sinf(x[2] + turn / 2);
    x[0] += dx, x[1] += dy, x[2] += turn;
    for (int j = 0; j < 3; j++) P[j] -= dy * P[6 + j], P[3 + j] += dx * P[6 + j];
    for (int i = 0; i < 9; i += 3) P[i] -= dy * P[i + 2], P[i + 1] += dx * P[i + 2];
    P[0] += 1e-4f, P[4] += 1e-4f, P[8] += 9e-4f;
  }
  for (int k = 0; k < 4; k++) {
    if (isnan(y[k])) continue;
    const float a = x[0] - ANCHORS[k][0], b = x[1] - ANCHORS[k][1], range = sqrtf(a * a + b * b);
    const float h[2] = {a / range, b / range}, miss = y[k] - range - 0.123f;
    float g[3];
    for (int i = 0; i < 3; i++) g[i] = P[3 * i] * h[0] + P[3 * i + 1] * h[1];
    const float weight = 1 / (h[0] * g[0] + h[1] * g[1] + 0.115f * 0.115f);
    for (int i = 0; i < 3; i++) {
      x[i] += g[i] * weight * miss;
      for (int j = 0; j < 3; j++) P[3 * i + j] -= g[i] * g[j] * weight;
    }
  }
  x[2] -= 6.2831853f * rintf(x[2] / 6.2831853f);
  memcpy(estimate->mean, x, 3 * sizeof *x);
  memcpy(estimate->covariance, P, 9 * sizeof *P);
  return FILTER_OK;
}
