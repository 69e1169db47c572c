"""Maps of the whole body: its centre of mass, its manipulability and its torques."""

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.task_map import Motion, Rows, TaskMap, ability, dense_rows


class CenterOfMass(TaskMap):
    """The centre of mass of all links, in metres."""

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        center, jacobian = ability(engine, "center_of_mass", self)(q)
        return center, jacobian


class Manipulability(TaskMap):
    """The product of the singular values of a frame's Jacobian: of all six rows, or with `linear_only` of three."""

    def __init__(self, frame: str, *, linear_only: bool = False) -> None:
        self.frame, self.linear_only = checks.text(frame, "the frame"), bool(linear_only)

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states, count = engine.frame(self.frame, q), 3 if self.linear_only else 6
        u, sigma, vt = np.linalg.svd(
            np.concatenate([states.linear, states.angular], axis=1)[:, :count], full_matrices=False
        )
        others = np.where(np.eye(sigma.shape[1], dtype=bool), 1.0, sigma[:, None]).prod(axis=2)
        changes = ability(engine, "jacobian_derivatives", self)(self.frame, q)[:, :count]
        return sigma.prod(axis=1, keepdims=True), np.einsum("sai,saij->sj", (u * others[:, None]) @ vt, changes)[
            :, None
        ]


class Torque(TaskMap):
    """M(q) q'' + F(q, q'), in N m or N, from the URDF's inertias. It is of second order by itself.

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
        tau, middle = motion.tau, motion.knot if len(motion.knot) == 3 else (0.0, 1.0, 0.0)
        blend = np.array([middle, np.array([-0.5, 0.0, 0.5]) / tau, np.array([1.0, -2.0, 1.0]) / tau**2])
        states = blend @ motion.windows(steps, 3)
        torques, changes = ability(motion.engine, "inverse_dynamics", self)(*states.transpose(1, 0, 2))
        by_tau = np.einsum("sikj,skj,k->si", changes, states, -np.arange(3) / tau)
        matrix, offset = self._affine(motion.engine)
        jacobian = np.einsum("di,siwj->sdwj", matrix, blend.T @ changes)
        return dense_rows(steps, torques @ matrix.T + offset, jacobian, by_tau @ matrix.T)


class EffortLimits(Torque):
    """How far each torque is past its effort limit, as a share of that limit: upper, then lower."""

    _one_sided = True

    def __init__(self) -> None:
        super().__init__()

    def _affine(self, engine: KinematicEngine) -> tuple[Array, float]:
        effort = ability(engine, "limits", self).effort
        if not np.isfinite(effort).any():
            raise InvalidInput("EffortLimits needs effort limits, and no planned joint has one")
        shares = np.diag(1 / effort)[np.isfinite(effort)]
        return np.vstack([shares, -shares]), -1.0
