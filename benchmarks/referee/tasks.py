"""Whether a motion keeps the constraints among its tasks."""

import numpy as np
from scipy.spatial.transform import Rotation

import komo_ros as komo

from referee.rules import at_most

_MAPS = komo.maps.Position, komo.maps.FramePose, komo.maps.Axis, komo.maps.AxisProduct


def _misses(task_map, T, target):
    """Return the map's values, less the target, at the frame's poses (n, 4, 4)."""
    if isinstance(task_map, komo.maps.FramePose):
        target = np.array([0, 0, 0, 0, 0, 0, 1] if target is None else target)
        wanted = target[3:] / np.linalg.norm(target[3:])
        quaternions = Rotation.from_matrix(T[:, :3, :3]).as_quat()
        quaternions *= np.copysign(1, quaternions @ wanted)[:, None]
        return np.hstack([T[:, :3, 3] - target[:3], quaternions - wanted])
    values = T[:, :3, 3] if isinstance(task_map, komo.maps.Position) else T[:, :3, :3] @ task_map.axis
    if isinstance(task_map, komo.maps.AxisProduct):
        values = (values @ task_map.other_axis)[:, None]
    return values - (0 if target is None else target)


def check_task(motion, task, rules):
    """Judge a position, a pose or an axis against a fixed target. Any other constraint raises, and never passes."""
    cost, equality = (komo.Task(task.map, mode=mode).mode for mode in ("cost", "equality"))
    if task.mode == cost:
        return
    is_fixed = all(np.ndim(each) <= 1 and np.size(each) in (1, 3, 7) for each in (task.target, task.precision))
    if type(task.map) not in _MAPS or task.map.minus or task.order or not is_fixed:
        raise NotImplementedError(f"the referee cannot judge the task '{task.name}'")
    begin, end = np.multiply(task.window, motion.times[-1])
    times = np.unique(np.clip(motion.times, begin, end))
    misses = _misses(task.map, motion.poses_at(times, task.map.frame, task.map.relative_to), task.target)
    misses = misses * np.sign(task.precision)
    worst = np.abs(misses) if task.mode == equality else misses
    yield from at_most("task", f"the miss of '{task.name}'", worst, task.tolerance or rules.constraint_tolerance)
