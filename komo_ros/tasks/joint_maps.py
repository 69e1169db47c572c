"""Task maps of the joints, of the duration, and of the whole robot: its centre of mass, manipulability and torques.

The joints' derivatives are differences of the control points. On a spline those bound the curve at all times.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.numerics import difference_weights
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.tasks.task_map import Motion, Rows, TaskMap, ability, dense_rows, rows_of


def difference_rows(
    motion: Motion, steps: IntArray, order: int, joints: IntArray, factors: Array, offsets: Array, by_dt: float = 0.0
) -> Rows:
    """Return scaled differences of the controls of `joints`, less `offsets`."""
    weights, picks = difference_weights(order), factors[:, None] * np.eye(motion.controls.shape[1])[joints]
    values = factors * (weights @ motion.windows(steps, order + 1))[:, joints] - offsets
    jacobian = np.tile(weights[:, None] * picks[:, None], (len(steps), 1, 1, 1))
    return dense_rows(steps, values, jacobian, np.full(values.shape, by_dt))


class JointState(TaskMap):
    """The values of the named joints, or of all planned joints, in radians or metres."""

    def __init__(self, *, joints: Sequence[str] | None = None) -> None:
        if joints is not None and (not isinstance(joints, list | tuple) or not joints):
            raise InvalidInput("joints must be a list of one or more names")
        self.joints = None if joints is None else tuple(joints)

    def _indices(self, engine: KinematicEngine) -> IntArray:
        for name in self.joints or ():
            if name not in engine.joint_names:
                raise InvalidInput(unknown("planned joint", name, engine.joint_names))
        return np.array([engine.joint_names.index(name) for name in self.joints or engine.joint_names])

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        indices = self._indices(engine)
        return q[:, indices], np.tile(np.eye(q.shape[1])[indices], (len(q), 1, 1))

    def _reach(self, knot: int, order: int) -> int:
        return order or knot - 1

    def _rows(self, motion: Motion, steps: IntArray, order: int) -> Rows:
        if order == 0:
            return self._values(motion, steps)
        joints = self._indices(motion.engine)
        rows = difference_rows(
            motion, steps, order, joints, np.full(len(joints), motion.dt**-order), np.zeros(len(joints))
        )
        return rows._replace(by_dt=-order / motion.dt * rows.values)


class Bounds(TaskMap):
    """How far each joint's position, or one of its derivatives, is past the given bounds: upper, then lower.

    A derivative is measured as a fraction of its bound at the nominal duration, which keeps a velocity bound linear
    while the duration is optimized. Infinite bounds add no entries, nor do positions further than `reach` inside.
    """

    _one_sided = True

    def __init__(self, lower: Array, upper: Array, reach: float = np.inf) -> None:
        self.near = reach
        bounds = np.concatenate([upper, -lower])
        kept = np.flatnonzero(np.isfinite(bounds))
        self._joints, self._bounds = kept % len(upper), bounds[kept]
        self._signs = np.where(kept < len(upper), 1.0, -1.0)

    def _reach(self, knot: int, order: int) -> int:
        return order

    def _rows(self, motion: Motion, steps: IntArray, order: int) -> Rows:
        if order == 0:
            rows = difference_rows(motion, steps, 0, self._joints, self._signs, self._bounds)
            return rows.only(~(rows.values < -self.near))
        allowed = (motion.dt / motion.nominal_dt) ** order
        factors = self._signs / (self._bounds * motion.nominal_dt**order)
        return difference_rows(
            motion, steps, order, self._joints, factors, np.full(len(factors), allowed), -order * allowed / motion.dt
        )


class JointLimits(TaskMap):
    """How far each joint is past the robot's limits, so at most zero within them.

    At order 0 these are the position limits, narrowed by `margin`. At orders 1, 2 and 3 they are the limits of
    velocity, acceleration and jerk, as a fraction of the limit. Limits that do not exist add no entries.
    """

    _one_sided = True

    def __init__(self, *, margin: float = 0.0) -> None:
        self.margin = checks.number(margin, "the margin", 0)

    def _reach(self, knot: int, order: int) -> int:
        return order

    def _rows(self, motion: Motion, steps: IntArray, order: int) -> Rows:
        limits = ability(motion.engine, "limits", self)
        if order == 0:
            return rows_of(Bounds(limits.lower + self.margin, limits.upper - self.margin), motion, steps, 0)
        rates = (limits.velocity, limits.acceleration, limits.jerk)
        bound = rates[order - 1] if order <= len(rates) else np.full(len(limits.lower), np.inf)
        return rows_of(Bounds(-bound, bound), motion, steps, order)


class Time(TaskMap):
    """The time of the step, in seconds. As a cost on the last step, it shortens a duration that is optimized."""

    def _reach(self, knot: int, order: int) -> int:
        return order

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        counts = (steps[:, None] + 1).astype(float)
        return dense_rows(steps, counts * motion.dt, np.zeros((len(steps), 1, 1, motion.controls.shape[1])), counts)


class CenterOfMass(TaskMap):
    """The centre of mass of all links, in metres."""

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        center, jacobian = ability(engine, "center_of_mass", self)(q)
        return center, jacobian


class Manipulability(TaskMap):
    """Yoshikawa's measure (1985): the product of the singular values of a frame's Jacobian.

    It takes all six rows, or with `linear_only` three.
    """

    def __init__(self, frame: str, *, linear_only: bool = False) -> None:
        self.frame, self.linear_only = checks.text(frame, "the frame"), bool(linear_only)

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states, count = engine.frame(self.frame, q), 3 if self.linear_only else 6
        u, sigma, vt = np.linalg.svd(
            np.concatenate([states.linear, states.angular], axis=1)[:, :count], full_matrices=False
        )
        others = np.where(np.eye(sigma.shape[1], dtype=bool), 1.0, sigma[:, None]).prod(axis=2)
        changes = ability(engine, "jacobian_derivatives", self)(self.frame, q)[:, :count]
        gradient = np.einsum("sai,saij->sj", (u * others[:, None]) @ vt, changes)
        return sigma.prod(axis=1, keepdims=True), gradient[:, None]


class Torque(TaskMap):
    """M(q) q'' + F(q, q'), in N m or N, from the URDF's inertias and what is held. It is of second order by itself.

    As a cost it is u' H u for the `metric` H, given as its diagonal or as a positive definite matrix. The
    derivatives are central, so without a spline the torque of step t is the one at x_(t-1).
    """

    def __init__(self, *, metric: ArrayLike | None = None) -> None:
        self._root: Array | None = None
        if metric is not None:
            matrix = checks.array(metric, "the metric")
            try:
                square = np.diag(matrix) if matrix.ndim == 1 else (matrix + matrix.T) / 2
                self._root = np.linalg.cholesky(square).T.astype(float)
            except (np.linalg.LinAlgError, ValueError):
                raise InvalidInput("the metric must be a positive diagonal or a positive definite matrix") from None

    def _reach(self, knot: int, order: int) -> int:
        return 2 + order

    def _affine(self, engine: KinematicEngine) -> tuple[Array, float]:
        """Return the matrix and the offset that turn torques into the map's value."""
        n = len(engine.joint_names)
        if self._root is not None and self._root.shape != (n, n):
            raise InvalidInput(f"the metric must be of the {n} planned joints, not of {len(self._root)}")
        return np.eye(n) if self._root is None else self._root, 0.0

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        dt, middle = motion.dt, motion.knot if len(motion.knot) == 3 else (0.0, 1.0, 0.0)
        blend = np.array([middle, np.array([-0.5, 0.0, 0.5]) / dt, np.array([1.0, -2.0, 1.0]) / dt**2])
        states = blend @ motion.windows(steps, 3)
        torques, changes = ability(motion.engine, "inverse_dynamics", self)(*states.transpose(1, 0, 2))
        by_dt = np.einsum("sikj,skj,k->si", changes, states, -np.arange(3) / dt)
        matrix, offset = self._affine(motion.engine)
        jacobian = np.einsum("di,siwj->sdwj", matrix, blend.T @ changes)
        return dense_rows(steps, torques @ matrix.T + offset, jacobian, by_dt @ matrix.T)


class EffortLimits(Torque):
    """How far each torque is past its effort limit, as a fraction of that limit: upper, then lower."""

    _one_sided = True

    def __init__(self) -> None:
        super().__init__()

    def _affine(self, engine: KinematicEngine) -> tuple[Array, float]:
        effort = ability(engine, "limits", self).effort
        if not np.isfinite(effort).any():
            raise InvalidInput("EffortLimits needs effort limits, and no planned joint has one")
        fractions = np.diag(1 / effort)[np.isfinite(effort)]
        return np.vstack([fractions, -fractions]), -1.0


class HoldingEffort(TaskMap):
    """The torques that hold the robot still, as shares of their limits, and then the same negated."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        (count, n), step = q.shape, 1e-6
        states = (q[:, None] + step * np.eye(n + 1, n)).reshape(-1, n)  # the last of each is not moved
        shares = (self.dynamics.torques(states) / self.dynamics.limits).reshape(count, n + 1, n)
        values, jacobian = shares[:, -1], (shares[:, :-1] - shares[:, -1:]).transpose(0, 2, 1) / step
        return np.hstack([values, -values]), np.concatenate([jacobian, -jacobian], axis=1)
