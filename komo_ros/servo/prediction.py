"""How a streamed target moves, from a parabola through its last few values. The servo feeds that forward."""

from collections import deque

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.servo.tuning import TUNING

_TICK = 1e-4  # seconds; two targets that are closer in time count as one


class TargetPredictor:
    """Follows one target through its changes. A value that is only repeated is no news, so any rate will do."""

    def __init__(self, size: int) -> None:
        self._times, self._values = deque[float](), deque[Array]()
        self._rates = np.zeros((2, size))  # velocity and acceleration, at the last change
        self._changed = 0.0  # when that came

    def update(self, now: float, time: float, change: Array) -> None:
        """Note by how much the target has changed since the last call, and for which `time` it stands."""
        if not change.any():
            return
        self._changed = now
        times, values = self._times, self._values
        interval = time - times[-1] if times else np.inf
        if _TICK < interval <= TUNING.longest_interval and np.abs(change).max() <= TUNING.jump_speed * interval:
            values.append(values[-1] + change)
        else:
            times.clear()
            values.clear()
            values.append(np.zeros(len(change)))
        times.append(time)
        while len(times) > TUNING.fit_samples and time - times[0] > TUNING.fit_window + _TICK:
            times.popleft()
            values.popleft()
        self._rates = self._fit() if len(times) > 2 else np.zeros_like(self._rates)

    def _fit(self) -> Array:
        """Return the fitted rates. Each is shrunk by its standard error, so that noise and steps count for little."""
        times, values = np.array(self._times) - self._times[-1], np.array(self._values)
        terms = 3 if len(times) >= TUNING.fit_samples else 2
        basis = times[:, None] ** np.arange(terms) / (1, 1, 2)[:terms]
        inverse = np.linalg.inv(basis.T @ basis)
        fitted = inverse @ (basis.T @ values)
        variances = np.square(values - basis @ fitted).sum(axis=0) / (len(times) - terms)
        noise = TUNING.significance**2 * inverse.diagonal()[:, None] * variances
        rates = np.zeros_like(self._rates)
        rates[: terms - 1] = (fitted * np.maximum(1 - noise / (np.square(fitted) + 1e-300), 0.0))[1:]
        return rates

    def predict(self, now: float, lead: float) -> tuple[Array, Array]:
        """Return how far the target is from its last value `now`, and its velocity `lead` seconds later.

        Both are zero if its next change is overdue.
        """
        times, (velocity, acceleration) = self._times, self._rates
        if len(times) < 3 or now - self._changed > TUNING.overdue * (times[-1] - times[0]) / (len(times) - 1):
            return np.zeros(len(velocity)), np.zeros(len(velocity))
        ahead = now - times[-1]
        return ahead * (velocity + 0.5 * ahead * acceleration), velocity + (ahead + lead) * acceleration
