"""How fast a goal's frame moves, and when it passes the poses on its way."""

import numpy as np

from referee.rules import Violation, at_most

_LONGEST_RAMP = 0.1  # share of a path on which the tool may still gather speed, and likewise brake
_DIP = 0.01  # share of `min_tool_speed` by which the speed may fall back on a ramp


def check_pace(motion, goal):
    if goal.tool_speed:
        speeds = motion.speeds(goal.frame, goal.workpiece)
        yield from at_most("tool_speed", "the tool's speed", speeds, goal.tool_speed)
    if goal.min_tool_speed:
        yield from _check_least_speed(motion, goal)
    if goal.tool_acceleration:
        accelerations = motion.accelerations(goal.frame, goal.workpiece)
        yield from at_most("tool_acceleration", "the tool's acceleration", accelerations, goal.tool_acceleration)


def _check_least_speed(motion, goal):
    """A ramp lasts from an end of the path until the least speed is reached. It is short, and has no dip."""
    shares = motion.speeds(goal.frame, goal.workpiece) / goal.min_tool_speed
    travel = np.cumsum(shares * np.gradient(motion.times))
    is_slow, along = shares < 1 - 1e-4, travel / travel[-1]
    is_excused = np.zeros(len(shares), bool)
    for inwards, way in ((slice(None), along), (slice(None, None, -1), 1 - along[::-1])):
        is_steady = shares[inwards] >= np.maximum.accumulate(shares[inwards]) - _DIP
        is_excused[inwards] |= np.logical_and.accumulate(is_slow[inwards] & is_steady & (way <= _LONGEST_RAMP))
    if (is_slow := is_slow & ~is_excused).any():
        speed, time = goal.min_tool_speed * shares[is_slow].min(), motion.times[is_slow.argmax()]
        yield Violation("min_tool_speed", f"from {time:.3f} s, the tool's speed is as low as {speed:.4g}")


def check_through_times(motion, goal, corners, times, metres):
    """At each time the frame is at its corner, or as near as it gets between the times before and after that."""
    ends = np.array([0, *times, motion.times[-1]])
    if len(times) != len(corners) or (np.diff(ends) < 0).any():
        yield Violation("through_times", f"there are not {len(corners)} times, in order and within the motion")
        return
    points = motion.poses_in(goal.frame, goal.workpiece)[:, :3, 3]
    passing = motion.poses_at(ends[1:-1], goal.frame, goal.workpiece)[:, :3, 3]
    for index, (point, corner) in enumerate(zip(passing, corners, strict=True)):
        around = points[(motion.times >= ends[index]) & (motion.times <= ends[index + 2])]
        nearest = np.linalg.norm(around - corner[:3, 3], axis=1).min(initial=goal.blend)
        what = f"the distance from pose {index} of through, at its time,"
        yield from at_most("through_times", what, np.linalg.norm(point - corner[:3, 3]), nearest + 2 * metres)
