"""An approach or a depart as tasks. Its steps are given, and the optimizer chooses how fast it is entered or left."""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.residuals import Mode
from komo_ros.common.rotations import axes_around, turned
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.kinematics.gauges import AXES, Form, blank_table
from komo_ros.motion.forms import FORMS, offsets_table, reader_of
from komo_ros.motion.task import Task
from komo_ros.motion.task_map import TaskMap
from komo_ros.safety.stretch import Stretch


class _Gauge(TaskMap):
    """A map that is nothing but a form. The validator proves a stretch without it."""

    def __init__(self, form: Form) -> None:
        self.form = form

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        return reader_of(self, engine)(np.array(q, dtype=float, order="C"))


FORMS[_Gauge] = lambda each: each.form


def _off_stretch(stretch: Stretch, T_root_end: Array, outward: Array) -> _Gauge:
    """How far a frame is behind the pose `T_root_end`, beside the ray from it (2), and turned from it (3).

    All are in metres: a turn counts by the ratio of the stretch's tolerances.
    """
    table, lever = blank_table(6), 0.5 * stretch.position_tolerance / stretch.orientation_tolerance
    table[:3], table[0, -1] = offsets_table(T_root_end[:3, 3], axes_around(outward)), np.inf
    # Twice the sine of the turn is the sum of each wanted axis crossed with the frame's.
    table[3:, AXES] = -lever * turned(np.eye(3), T_root_end[:3, :3].T).transpose(1, 0, 2).reshape(3, 9)
    return _Gauge(Form(stretch.frame, None, table))


def stretch_tasks(stretch: Stretch, T_root_end: Array, count: int, steps: int) -> list[Task]:
    """Return the constraints that make the first or the last `count` of `steps` a stretch."""
    edge, middle = ((steps - at if stretch.arrives else at) / steps for at in (count, count - 0.5))
    outward = stretch.outward(T_root_end[:3, :3])
    off, point = _off_stretch(stretch, T_root_end, outward), T_root_end[:3, 3] + stretch.distance * outward
    ahead = _Gauge(Form(stretch.frame, None, offsets_table(point, -outward[None])))  # by how much it falls short
    parts = (
        (off, Mode.EQUALITY, (edge, 1.0) if stretch.arrives else (0.0, edge), ""),
        # A spline that is held only at its steps swings between the last two before it bends away.
        (off, Mode.EQUALITY, (middle, middle), " (bend)"),
        (ahead, Mode.INEQUALITY, (edge, edge), " (distance)"),
    )
    tolerance = stretch.position_tolerance / np.sqrt(3)
    return [
        Task(task_map, mode=mode, window=window, tolerance=tolerance, name=stretch.name + part)
        for task_map, mode, window, part in parts
    ]
