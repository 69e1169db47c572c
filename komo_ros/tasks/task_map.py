"""Task maps: what a task measures, and the one routine that gives any map a velocity, an acceleration or a jerk."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import difference_weights
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.trajectory.spline import KNOT, Spline


class Motion(NamedTuple):
    """A whole trajectory, as maps read it. Step t ends at time (t + 1) * dt."""

    engine: Any
    controls: Array  # row `lead + t` is the variable of step t; the rows before are the prefix
    lead: int
    dt: float  # seconds of one step
    nominal_dt: float  # stays put while dt is optimized
    knot: Array  # weights of the last controls in the configuration: (1,), or a cubic B-spline's three

    def windows(self, steps: IntArray, width: int) -> Array:
        """Return the last `width` controls of each step, (S, width, n)."""
        return self.controls[(steps + self.lead - width + 1)[:, None] + np.arange(width)]

    def configurations(self, steps: IntArray) -> Array:
        """Return the configuration at each step, (S, n)."""
        return self.knot @ self.windows(steps, len(self.knot))


def spline_motion(spline: Spline, engine: KinematicEngine, lead: int) -> Motion:
    """Return a spline as task maps read it."""
    return Motion(engine, spline.points(lead), lead, spline.dt, spline.dt, KNOT)


class Rows(NamedTuple):
    """Entries of a map's value, in ascending order of step and then of dimension."""

    steps: IntArray  # (R,)
    dimensions: IntArray  # (R,)
    values: Array  # (R,)
    jacobian: Array  # (R, W, n), by the last W controls
    by_dt: Array  # (R,), the derivative by the duration of a step
    size: int  # the map's number of dimensions

    def only(self, kept: NDArray[np.bool_]) -> "Rows":
        """Return the entries that a mask keeps."""
        return self if kept.all() else Rows._make([*(part[kept] for part in self[:5]), self.size])


def dense_rows(steps: IntArray, values: Array, jacobian: Array, by_dt: Array | None = None) -> Rows:
    """Flatten values (S, d) and their Jacobian (S, d, W, n)."""
    count, size = values.shape
    rate = np.zeros(values.size) if by_dt is None else by_dt.ravel()
    flat = jacobian.reshape(values.size, *jacobian.shape[2:])
    return Rows(np.repeat(steps, size), np.tile(np.arange(size), count), values.ravel(), flat, rate, size)


class TaskMap:
    """A vector y(q). To write one, subclass this and supply `evaluate`."""

    _quaternion: int | None = None  # where in y a quaternion starts, whose sign means nothing
    _one_sided = False  # as a cost, only positive entries count

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        """Return y (S, d) and its Jacobian (S, d, n) at each row of `q` (S, n)."""
        raise InvalidInput(f"{type(self).__name__} does not define evaluate(engine, q)")

    def _checked(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        values, jacobian = (np.array(part, dtype=float, order="C") for part in self.evaluate(engine, q))
        if values.ndim != 2 or len(values) != len(q) or jacobian.shape != (*values.shape, q.shape[1]):
            raise InvalidInput(
                f"{type(self).__name__}.evaluate must return shapes (S, d) and (S, d, n) for q of shape (S, n) = "
                f"{q.shape}, not {values.shape} and {jacobian.shape}"
            )
        return values, jacobian

    def _reach(self, knot: int, order: int) -> int:
        """Return how many controls before its own a step reads, given how many make a configuration."""
        return knot - 1 + order

    def _plain(self) -> "tuple[TaskMap, Array | None] | None":
        return (self, None) if is_pointwise(self) and type(self)._values is TaskMap._values else None

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        values, jacobian = self._checked(motion.engine, motion.configurations(steps))
        return dense_rows(steps, values, jacobian[:, :, None] * motion.knot[:, None])

    def _rows(self, motion: Motion, steps: IntArray, order: int) -> Rows:
        """Return the `order`-th time derivative at `steps`, by backward differences."""
        if order == 0:
            return self._values(motion, steps)
        span = np.arange(steps[0] - order, steps[-1] + 1)
        rows = self._values(motion, span)
        used, columns = np.unique(rows.dimensions, return_inverse=True)
        width, n = rows.jacobian.shape[1:]
        # Each entry becomes one record (value, by_tau, jacobian), so that all three are differenced alike.
        table = np.zeros((len(span), len(used), 2 + width * n))
        table[rows.steps - span[0], columns] = np.column_stack(
            [rows.values, rows.by_dt, rows.jacobian.reshape(-1, width * n)]
        )
        if self._one_sided:
            table *= table[:, :, :1] > 0
        if self._quaternion is not None:
            turn = table[:, self._quaternion : self._quaternion + 4]
            turn[1:] *= np.cumprod(np.where((turn[1:, :, 0] * turn[:-1, :, 0]).sum(axis=1) < 0, -1, 1))[:, None, None]
        sums, jacobian = np.zeros((len(steps), len(used), 2)), np.zeros((len(steps), len(used), width + order, n))
        for back, weight in enumerate(difference_weights(order) / motion.dt**order):
            part = weight * table[steps - steps[0] + back]
            sums += part[:, :, :2]
            jacobian[:, :, back : back + width] += part[:, :, 2:].reshape(len(steps), len(used), width, n)
        result = dense_rows(steps, sums[:, :, 0], jacobian, sums[:, :, 1] - order * sums[:, :, 0] / motion.dt)
        return result._replace(dimensions=used[result.dimensions], size=rows.size)


def ability(engine: object, name: str, user: TaskMap) -> Any:
    """Return an attribute that not every engine has, or say which map needs it."""
    if not hasattr(engine, name):
        wanted = "distances, such as Planner.world() gives" if name == "plain_model" else f"'{name}'"
        raise InvalidInput(f"{type(user).__name__} needs an engine with {wanted}")
    return getattr(engine, name)


# A user's map may have attributes of any plain name, so the rest of the package reads a map through these.


def values_of(task_map: TaskMap, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
    """Return what `evaluate` gives, with its shapes checked."""
    return task_map._checked(engine, q)


def rows_of(task_map: TaskMap, motion: Motion, steps: IntArray, order: int) -> Rows:
    """Return the map's `order`-th time derivative at `steps`."""
    return task_map._rows(motion, steps, order)


def reach_of(task_map: TaskMap, knot: int, order: int) -> int:
    """Return how many controls before its own a step reads, given how many make a configuration."""
    return task_map._reach(knot, order)


def quaternion_in(task_map: TaskMap) -> int | None:
    """Return where in the map's value a quaternion starts, whose sign means nothing."""
    return task_map._quaternion


def is_pointwise(task_map: TaskMap) -> bool:
    """Return whether the map is a function of one configuration."""
    return type(task_map).evaluate is not TaskMap.evaluate


def plain_part(task_map: TaskMap) -> tuple[TaskMap, Array | None] | None:
    """Return a map whose `evaluate` gives this one's value, if there is one.

    With it come the weights of the control points in the configuration to evaluate, or None for those of `Motion.knot`.
    """
    return task_map._plain()


def is_one_sided(task_map: TaskMap) -> bool:
    """Return whether, as a cost, only positive entries count."""
    return task_map._one_sided
