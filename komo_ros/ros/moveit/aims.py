"""From a goal's regions to the requests that may reach it.

The middle of a goal is what is meant most, and the planner has quick ways to a joint goal or a pose. So that comes
first. The regions as they are come second, as tasks at the end.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.scene import Marker
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.request import JointGoal, PoseGoal, Request
from komo_ros.ros.moveit.records import Code, MoveItError
from komo_ros.ros.moveit.request import END, RequestScene, within_limits
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion, Region

_NARROW_METRES, _NARROW_RADIANS = 0.005, 0.02  # a region within these of its middle has nothing else to offer
_WIDEST_TURN, _INSCRIBED = 0.5, 0.85  # a turn by this share of up to so many radians keeps each Euler angle within them
_FREE = 3.14  # radians that clients write for any angle
_MOST_CHOICES = 1000


class RegionCenter(NamedTuple):
    """Poses at which a point of a frame is in its regions, and by how much they may be missed. `rest` must hold too."""

    frame: str
    point: tuple[float, ...]
    axes: int
    poses: list[Pose]
    metres: float
    radians: float
    rest: list[Region]


def _axes(turn: OrientationRegion) -> tuple[int, float]:
    """Return the axes to align, and the angle by which they may be missed."""
    free = [] if turn.as_vector else [axis for axis in (0, 2) if turn.tolerances[axis] >= _FREE]
    axes = 0 if turn.width >= _FREE else 1 << free[0] if len(free) == 1 else 7
    return axes, max(_INSCRIBED * min(turn.width, _WIDEST_TURN), 1e-6)


def middle_of(regions: Sequence[Region]) -> RegionCenter | None:
    """Return the first position that stands still in the world as poses, with the orientation of its frame."""
    points = [each for each in regions if isinstance(each, PositionRegion) and each.relative_to is None]
    if not points:
        return None
    point, turns = (
        points[0],
        [each for each in regions if isinstance(each, OrientationRegion) and each.relative_to is None],
    )
    turn, T = next((each for each in turns if each.frame == point.frame), None), np.eye(4)
    T[:3, :3], (axes, radians) = (np.eye(3), (0, _WIDEST_TURN)) if turn is None else (turn.wanted, _axes(turn))
    poses = [Pose(solid.middle.tolist(), Pose.from_matrix(T).orientation) for solid in point.solids]
    rest = [each for each in regions if each is not point and each is not turn]
    return RegionCenter(point.frame, point.point, axes, poses, min(max(point.width, 1e-6), 10.0), radians, rest)


def at_middle(base: Request, middle: RegionCenter) -> Request:
    """Return the request for some poses. A point off its frame's origin becomes a marker."""
    frame, scene = middle.frame, base.scene
    if any(middle.point):
        frame = f"{middle.frame} at its offset"
        scene = replace(scene, markers=[*scene.markers, Marker(frame, middle.frame, Pose(middle.point))])
    goal = PoseGoal(frame, middle.poses[0], align_axes=middle.axes)
    goal = goal if len(middle.poses) == 1 else replace(goal, pose=Pose(), any_of=middle.poses)
    tolerances = {"position_tolerance": middle.metres, "orientation_tolerance": middle.radians}
    tasks = [*base.tasks, *(region.task(END) for region in middle.rest)]
    return replace(base, goal=goal, scene=scene, tasks=tasks, parameters={**base.parameters, **tolerances})


def joint_goal(here: RequestScene, regions: Sequence[Region]) -> dict[str, float] | None:
    """Return the joints' positions, if the regions are only theirs. Those that they leave out stay at the start."""
    joints = [region for region in regions if isinstance(region, JointRegion)]
    goal, spans = dict[str, float](), [within_limits(here, region) for region in joints]
    for region in joints:
        own = np.array([span for span, other in zip(spans, joints, strict=True) if other.joint == region.joint])
        if (lower := own[:, 0].max()) > (upper := own[:, 1].min()):
            raise MoveItError(
                Code.INVALID_GOAL_CONSTRAINTS, f"the goal's constraints on '{region.joint}' exclude each other"
            )
        goal.setdefault(region.joint, float(np.clip(region.position, lower, upper)))
    if len(joints) < len(regions):
        return None
    return dict(zip(here.planner.joint_names, here.q.tolist(), strict=True)) | goal


def _is_narrow(region: Region) -> bool:
    if isinstance(region, PositionRegion):
        return max(solid.reach for solid in region.solids) <= _NARROW_METRES
    return bool((region.tolerances.max() if isinstance(region, OrientationRegion) else region.width) <= _NARROW_RADIANS)


def leaves_choice(here: RequestScene, regions: Sequence[Region]) -> bool:
    """Return whether a goal has states that differ much from those at its middle."""
    joints = {region.joint for region in regions if isinstance(region, JointRegion)}
    only_some = all(isinstance(each, JointRegion) for each in regions) and len(joints) < len(here.planner.joint_names)
    return only_some or not all(map(_is_narrow, regions))


def requests_for(here: RequestScene, base: Request, goals: Sequence[Sequence[Region]]) -> list[Request]:
    """Return requests of which each ends in one of the goals, those that promise most first."""
    by_joints, middles, wide = [], list[RegionCenter](), []
    for regions in sorted(goals, key=lambda regions: sum(each.distance(here.world, here.q) for each in regions)):
        joints, middle = joint_goal(here, regions), middle_of(regions)
        if joints is not None:
            by_joints.append(replace(base, goal=JointGoal(joints)))
        elif middle is not None:
            alike = (n for n, old in enumerate(middles) if old[:3] == middle[:3] and not (old.rest or middle.rest))
            if (n := next((n for n in alike if len(middles[n].poses + middle.poses) <= _MOST_CHOICES), None)) is None:
                middles.append(middle)
            else:  # the planner chooses among these itself
                metres, radians = min(middles[n].metres, middle.metres), min(middles[n].radians, middle.radians)
                middles[n] = middle._replace(poses=middles[n].poses + middle.poses, metres=metres, radians=radians)
        if regions and ((joints is None and middle is None) or leaves_choice(here, regions)):
            wide.append(replace(base, tasks=[*base.tasks, *(region.task(END) for region in regions)]))
    return [*by_joints, *(at_middle(base, middle) for middle in middles), *wide]
