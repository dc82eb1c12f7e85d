"""Stone Soup's Gromov flow with a parallel extended Kalman filter."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.particle import ParticleFlowKalmanPredictor
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import ParticleStatePrediction
from stonesoup.updater.particle import GromovFlowKalmanParticleUpdater

from .protocol import load, observe, serve

p = load()
size = len(p["m"])


def _typed(y: Any) -> Any:
    if not p["periods"][0]:
        return y
    y = y.astype(object)
    y[0] = [Bearing(angle) for angle in y[0]]
    return y


class Sensor(NonLinearGaussianMeasurement):
    @property
    def ndim_meas(self) -> int:
        return len(p["R"])

    def function(self, state: Any, noise: Any = False, **_: Any) -> Any:
        return StateVectors(_typed(observe(np, p, np.asarray(state.state_vector, float).T).T))


def run(count: int, index: int) -> Any:
    np.random.seed(index)
    sensor = Sensor(ndim_state=size, mapping=tuple(range(size)), noise_covar=np.diag(p["R"]))
    motion = LinearGaussianTimeInvariantTransitionModel(
        transition_matrix=p["A"], covariance_matrix=p["Q"]
    )
    predictor, updater = (
        ParticleFlowKalmanPredictor(motion),
        GromovFlowKalmanParticleUpdater(sensor),
    )
    now, means = datetime(2000, 1, 1), []
    draws = StateVectors(np.random.multivariate_normal(p["m"], p["P"], count).T)
    state = ParticleStatePrediction(
        draws, log_weight=np.full(count, -np.log(count)), fixed_covar=p["P"], timestamp=now
    )
    for t, y in enumerate(p["y"][:, index]):
        when = now + timedelta(seconds=t)
        prediction = predictor.predict(state, timestamp=when) if t else state
        detection = Detection(
            StateVector(_typed(y[:, None])), timestamp=when, measurement_model=sensor
        )
        state = updater.update(SingleHypothesis(prediction, detection))
        means.append(np.asarray(state.mean, float).ravel())
    return means


serve(run)
