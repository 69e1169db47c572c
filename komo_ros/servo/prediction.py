"""How a streamed target moves, from a parabola through its last few values. The servo feeds that forward."""

from collections import deque

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.servo.tuning import TUNING

_TICK = 1e-4  # seconds; two targets that are closer in time count as one
_TINY = 1e-30


def _fit(times: Array, values: Array) -> tuple[Array, Array]:
    """Return the velocity and acceleration (2, d) at the last of three or more samples, and the misses' variances.

    Each rate is shrunk by its standard error, so that noise and steps count for little.
    """
    times = times - times.mean()  # in the middle, the velocity's error does not depend on the acceleration's
    terms, rates = 3 if len(times) >= TUNING.fit_samples else 2, np.zeros((2, values.shape[1]))
    basis = times[:, None] ** np.arange(terms) / (1, 1, 2)[:terms]
    inverse = np.linalg.inv(basis.T @ basis)
    fitted = inverse @ (basis.T @ values)
    variances = np.square(values - basis @ fitted).sum(axis=0) / (len(times) - terms)
    noise = TUNING.significance**2 * inverse.diagonal()[:, None] * variances
    rates[: terms - 1] = (fitted * np.maximum(1 - noise / (np.square(fitted) + _TINY), 0.0))[1:]
    rates[0] += times[-1] * rates[1]
    return rates, variances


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
        while len(times) > TUNING.fit_samples and time - times[0] > TUNING.long_window + _TICK:
            times.popleft()
            values.popleft()
        self._rates = self._fitted_rates() if len(times) > 2 else np.zeros_like(self._rates)

    def _fitted_rates(self) -> Array:
        """The long window smooths noise better, and is taken wherever it fits about as well as the short one."""
        times, values = np.array(self._times), np.array(self._values)
        count = max(int((times >= times[-1] - TUNING.short_window - _TICK).sum()), TUNING.fit_samples)
        rates, variances = _fit(times[-count:], values[-count:])
        if count >= len(times):
            return rates
        smoother, own_variances = _fit(times, values)
        return np.where(own_variances <= TUNING.as_well * variances, smoother, rates)

    def predict(self, now: float, lead: float) -> tuple[Array, Array]:
        """Return how far the target is from its last value `now`, and its velocity `lead` seconds later.

        Both are zero if its next change is overdue.
        """
        times, (velocity, acceleration) = self._times, self._rates
        if len(times) < 3 or now - self._changed > TUNING.overdue * (times[-1] - times[0]) / (len(times) - 1):
            return np.zeros(len(velocity)), np.zeros(len(velocity))
        ahead = now - times[-1]
        return ahead * (velocity + 0.5 * ahead * acceleration), velocity + (ahead + lead) * acceleration
