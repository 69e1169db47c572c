"""A pose goal as lines: the pose that was chosen, the others that it might have been, and the corners of a path."""

import numpy as np

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.view.items import GREY, Color, Polyline

_AXES: tuple[Color, ...] = ((0.9, 0.2, 0.2, 1.0), (0.1, 0.75, 0.1, 1.0), (0.1, 0.2, 0.9, 1.0))
_LENGTH, _THIN = 0.1, 0.002  # metres
_MOST_POSES = 24


def axes(T_root_frame: Array) -> list[Polyline]:
    """Return a frame's axes in red, green and blue."""
    origin = T_root_frame[:3, 3]
    tips = origin + _LENGTH * T_root_frame[:3, :3].T
    return [Polyline("target", np.array([origin, tip]), color) for tip, color in zip(tips, _AXES, strict=True)]


def _faint_axes(group: str, T_root_frame: Array) -> Polyline:
    """Return short grey axes in one stroke. The z axis points back, to where a hand would come from."""
    origin = T_root_frame[:3, 3]
    x, y, z = origin + _LENGTH * np.array([[0.3], [0.3], [-1.0]]) * T_root_frame[:3, :3].T
    return Polyline(group, np.array([x, origin, y, origin, z]), GREY, _THIN)


def target_lines(world: World, start: Array, goal: PoseGoal, chosen: int | None) -> list[Polyline]:
    """Return bold axes for the pose that was chosen, or else for the first few, and faint ones for the rest."""
    T_root_base = world.transform(goal.relative_to, start) if goal.relative_to else np.eye(4)
    offered = goal.any_of[:_MOST_POSES] or [goal.pose]
    bold = offered if chosen is None else [goal.any_of[chosen]]
    lines = [line for pose in bold for line in axes(T_root_base @ pose.matrix)]
    lines += [_faint_axes("not_chosen", T_root_base @ pose.matrix) for pose in offered if pose not in bold]
    if goal.cartesian or goal.through:
        corners = [T_root_base @ pose.matrix for pose in (*goal.through, bold[0])]
        legs = np.array([world.transform(goal.frame, start), *corners])[:, :3, 3]
        lines.append(Polyline("waypoints", legs, GREY, _THIN))
        lines += [_faint_axes("waypoints", T) for T in corners[: -1 : -(-len(corners) // _MOST_POSES)]]
    return lines
