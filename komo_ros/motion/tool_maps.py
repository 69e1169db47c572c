"""Maps for tool paths: what of a pose a path prescribes, and how fast a frame travels."""

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.route import Route
from komo_ros.motion.spline import basis
from komo_ros.motion.task_map import Motion, Rows, TaskMap, dense_rows

LEVER = 0.2  # metres that a radian counts for
_CHORDS = 4  # of each step, over which a speed is measured
_AIMED_AT = 0.98  # share of a speed limit


class ToolPose(TaskMap):
    """A frame's origin, then its aligned `axes` (x 1, y 2, z 4), scaled so that a radian moves them by `LEVER`."""

    def __init__(self, frame: str, axes: int) -> None:
        self.frame = frame
        self.columns = {0: [], 1: [0], 2: [1], 4: [2]}.get(axes, [0, 1, 2])
        self.scale = LEVER / np.sqrt(2) if len(self.columns) == 3 else LEVER

    def of(self, positions: Array, rotations: Array) -> Array:
        """Return the values (S, d) of poses."""
        return np.hstack([positions, *(self.scale * rotations[:, :, k] for k in self.columns)])

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states = engine.frame(self.frame, q)
        values = self.of(states.position, states.rotation)
        axes, spin = values[:, 3:].reshape(len(q), -1, 3, 1), states.angular[:, None]
        after, before = [1, 2, 0], [2, 0, 1]
        turned = spin[:, :, after] * axes[:, :, before] - spin[:, :, before] * axes[:, :, after]
        return values, np.concatenate([states.linear, turned.reshape(len(q), -1, q.shape[1])], axis=1)


class OnRoute(TaskMap):
    """That `tool` runs along the whole of `route`, to within the tolerances in metres and radians.

    It says nothing of when, so it has no entries. Once a pace is chosen, `tool` gets a target for each step instead.
    """

    def __init__(self, tool: ToolPose, route: Route, position_tolerance: float, orientation_tolerance: float) -> None:
        self.tool, self.route, self.tolerances = tool, route, (position_tolerance, orientation_tolerance)

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        return Rows(steps[:0], steps[:0], np.zeros(0), np.zeros((0, 1, motion.controls.shape[1])), np.zeros(0), 1)


class FrameSpeed(TaskMap):
    """By what share a frame's origin is faster than `limit`, in metres a second, on each part of a spline's step.

    As in `Bounds`, the share is taken at the nominal duration, so that it is linear in the duration.
    """

    _one_sided = True

    def __init__(self, frame: str, limit: float) -> None:
        self.frame, self.limit = frame, limit

    def _reach(self, knot: int, order: int) -> int:
        return knot + order

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        weights = basis(np.linspace(0, 1, _CHORDS + 1))
        marks = weights @ motion.windows(steps, 4)
        states = motion.engine.frame(self.frame, marks.reshape(-1, marks.shape[2]))
        chords = np.diff(states.position.reshape(len(steps), -1, 3), axis=1)
        lengths = np.linalg.norm(chords, axis=2)
        by_controls = states.linear.reshape(len(steps), -1, 3, 1, marks.shape[2]) * weights[:, None, :, None]
        directions = chords / np.maximum(lengths, 1e-12)[:, :, None]
        jacobian = np.einsum("scx,scxwn->scwn", directions, np.diff(by_controls, axis=1))
        allowed = _AIMED_AT * self.limit * motion.nominal_tau / _CHORDS
        by_tau = np.full(lengths.shape, -1 / motion.nominal_tau)
        return dense_rows(steps, lengths / allowed + motion.tau * by_tau, jacobian / allowed, by_tau)
