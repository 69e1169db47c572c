"""Goals and path constraints that are regions, as MoveIt's constraints are: joint ranges, solids and tolerated angles.

A region's center is what its author most likely means, and the planner is quickest with a joint goal or a pose. So a
`RegionGoal` works out that center, and whether the regions offer anything else.
"""

import enum
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, KomoError, Status
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.context import JointOutOfLimits
from komo_ros.planning.tuning import GOALS
from komo_ros.tasks.frame_maps import FrameMap
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion, Region

_ANY_ANGLE = 3.14  # radians that clients write for a free angle
_WIDEST_TURN, _INSCRIBED = 0.5, 0.85  # a turn by this share of up to so many radians keeps each Euler angle within them


class ConstraintReason(enum.Enum):
    """Why a request's regions are refused."""

    UNUSABLE = enum.auto()
    START_OUTSIDE_PATH = enum.auto()
    GOAL_OUTSIDE_PATH = enum.auto()


class ConstraintError(InvalidInput):
    """No motion can serve some regions."""

    def __init__(self, message: str, reason: ConstraintReason = ConstraintReason.UNUSABLE) -> None:
        super().__init__(message)
        self.reason = reason


def movable(world: CollisionWorld, regions: Sequence[Region]) -> list[Region]:
    """Return the regions less the ranges of joints outside the group, which must be within theirs already."""
    locked, kept = world.kinematic_tree.locked, []
    for region in regions:
        if not isinstance(region, JointRegion) or region.joint not in locked:
            kept.append(region)
        elif not region.lower <= locked[region.joint] <= region.upper:
            raise ConstraintError(f"a constraint needs '{region.joint}' to move, which is not in the planned group")
    return kept


def path_regions(world: CollisionWorld, start: Array, regions: Sequence[Region]) -> list[Region]:
    """Return the regions that a motion must keep within, or refuse a start that is outside one."""
    for region in (path := movable(world, regions)):
        if (excess := region.excess(world, start)) > 0:
            message = f"the start is {excess:.3g} outside the path constraint on the {region.name}"
            raise ConstraintError(message, ConstraintReason.START_OUTSIDE_PATH)
    return path


class RegionCenter(NamedTuple):
    """Poses at which a point of a frame is in its regions, and by how much they may be missed. `rest` must hold too."""

    frame: str
    point: tuple[float, ...]
    axes: int
    poses: list[Pose]
    metres: float
    radians: float
    rest: list[Region]


def _center(regions: Sequence[Region]) -> RegionCenter | None:
    """Return the first position that stands still in the world as poses, with the orientation of its frame."""
    fixed = [each for each in regions if not isinstance(each, FrameMap) or each.relative_to is None]
    if (point := next((each for each in fixed if isinstance(each, PositionRegion)), None)) is None:
        return None
    turn = next((each for each in fixed if isinstance(each, OrientationRegion) and each.frame == point.frame), None)
    T, axes, radians = np.eye(4), 0, _WIDEST_TURN
    if turn is not None:
        free = [] if turn.as_vector else [axis for axis in (0, 2) if turn.tolerances[axis] >= _ANY_ANGLE]
        axes = 0 if turn.width >= _ANY_ANGLE else 1 << free[0] if len(free) == 1 else 7
        T[:3, :3], radians = turn.wanted, max(_INSCRIBED * min(turn.width, _WIDEST_TURN), 1e-6)
    poses = [Pose(solid.middle.tolist(), Pose.from_matrix(T).orientation) for solid in point.solids]
    rest = [each for each in regions if each is not point and each is not turn]
    return RegionCenter(point.frame, point.point, axes, poses, min(max(point.width, 1e-6), 10.0), radians, rest)


def _joint_values(world: CollisionWorld, ranges: Sequence[JointRegion]) -> dict[str, float]:
    """Return each joint's value that is nearest to the one asked for, within its limits and all its ranges."""
    values = dict[str, float]()
    for region in ranges:
        index = world.joint_names.index(region.joint)
        lower, upper = world.limits.lower[index], world.limits.upper[index]
        if region.lower > upper or region.upper < lower:
            where = f"at {region.position:.6g}, outside its limits [{lower:.6g}, {upper:.6g}]"
            raise JointOutOfLimits(Status.GOAL_OUT_OF_LIMITS, f"the goal has '{region.joint}' {where}", region.joint)
        same = [each for each in ranges if each.joint == region.joint]
        lower, upper = max(lower, *(each.lower for each in same)), min(upper, *(each.upper for each in same))
        if lower > upper:
            raise ConstraintError(f"the goal's constraints on '{region.joint}' exclude each other")
        values.setdefault(region.joint, float(np.clip(region.position, lower, upper)))
    return values


def _is_narrow(region: Region) -> bool:
    if isinstance(region, PositionRegion):
        return max(solid.reach for solid in region.solids) <= GOALS.narrow_position
    widest = region.tolerances.max() if isinstance(region, OrientationRegion) else region.width
    return bool(widest <= GOALS.narrow_angle)


class RegionGoal:
    """Regions that must all hold at the end of a motion from `start`, which keeps within those of `path`.

    A goal that plainly lies outside the limits or the path's regions is refused, since a search for it would not end.
    """

    def __init__(self, world: CollisionWorld, start: Array, regions: Sequence[Region], path: Sequence[Region]) -> None:
        self.regions = regions = movable(world, regions)
        self.distance = sum(each.distance(world, start) for each in regions)
        self.center = _center(regions)
        ranges = [each for each in regions if isinstance(each, JointRegion)]
        values, only_joints = _joint_values(world, ranges), len(ranges) == len(regions)
        self.joints = set(values)  # that it has a range for
        # The center of a goal that has only joint ranges. Joints that it leaves out stay at the start.
        self.q = np.array(list(map(values.get, world.joint_names, start))) if only_joints else None
        # Whether it has states that differ much from those at its center.
        self.is_wide = (only_joints and len(values) < len(start)) or not all(map(_is_narrow, regions))
        for region in path:
            excess = 0.0 if self.q is None or self.is_wide else region.excess(world, self.q)
            for each in ranges:
                if isinstance(region, JointRegion) and each.joint == region.joint:
                    excess = max(excess, each.lower - region.upper, region.lower - each.upper)
            if excess > 0:
                message = f"the goal is {excess:.3g} outside the path constraint on the {region.name}"
                raise ConstraintError(message, ConstraintReason.GOAL_OUTSIDE_PATH)


class RegionGoals:
    """Alternative goals, less those that are refused, unless that is all. The validator holds the end to any one."""

    def __init__(
        self, world: CollisionWorld, start: Array, alternatives: Iterable[Sequence[Region]], path: Sequence[Region]
    ) -> None:
        self.goals, refusals = list[RegionGoal](), list[KomoError]()
        for regions in alternatives:
            try:
                self.goals.append(RegionGoal(world, start, regions, path))
            except (ConstraintError, Failure) as error:
                refusals.append(error)
        if not self.goals:
            raise refusals[0] if refusals else ConstraintError("the request has no goal constraint")

    def violation(self, world: CollisionWorld, q: Array) -> str:
        """Return how far the last configuration is outside the nearest goal, or nothing."""
        excess, name = min(
            max(((region.excess(world, q), region.name) for region in goal.regions), default=(0.0, ""))
            for goal in self.goals
        )
        return "" if excess <= 0 else f"it ends {excess:.3g} outside the goal constraint on the {name}"
