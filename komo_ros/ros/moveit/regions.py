"""MoveIt's constraints as regions, whose tasks the validator judges."""

import math
from collections.abc import Sequence

from komo_ros.collision.geometry.preparation import no_pause
from komo_ros.collision.world import World
from komo_ros.common import checks, sizes
from komo_ros.common.errors import Failure, InvalidInput, Status, unknown
from komo_ros.description.pose import Pose, compose
from komo_ros.motion.region_maps import JointWithin, PointWithin, Region, Solid, TurnWithin
from komo_ros.motion.task import Task
from komo_ros.ros.moveit.codes import Code, Refusal
from komo_ros.ros.moveit.records import Bands, JointBand, OrientationBand, PositionBand
from komo_ros.ros.moveit.situation import Situation
from komo_ros.ros.moveit.solids import Cone, read_parts
from komo_ros.safety.task_check import TaskConstraint
from komo_ros.safety.trajectory import Trajectory

WHOLE, END = (0.0, 1.0), (1.0, 1.0)
_FINEST = 1e-6  # metres or radians; a smaller tolerance counts as this
_MOST_SOLIDS = 100


def _tolerance(value: float, what: str) -> float:
    return max(min(checks.number(value, what, 0, math.inf), sizes.MAGNITUDE), _FINEST)


def _joint(here: Situation, band: JointBand) -> JointWithin:
    """A joint that mimics another constrains that one, and a continuous one is meant in the turn nearest the start."""
    joints = {joint.name: joint for joint in here.planner.robot.joints if joint.kind != "fixed"}
    if (joint := joints.get(band.joint)) is None:
        raise InvalidInput(f"a constraint names an {unknown('joint', band.joint, joints)}")
    position = checks.number(band.position, f"the position of '{band.joint}'")
    below, above = (_tolerance(side, f"each tolerance of '{band.joint}'") for side in (band.below, band.above))
    if mimic := joint.mimic:
        if not mimic.multiplier:
            raise InvalidInput(f"'{band.joint}' mimics with a multiplier of zero, so no motion serves its constraint")
        joint, position = joints[mimic.source], (position - mimic.offset) / mimic.multiplier
        below, above = (below, above) if mimic.multiplier > 0 else (above, below)
        below, above = below / abs(mimic.multiplier), above / abs(mimic.multiplier)
    elif joint.kind == "continuous" and math.isinf(joint.upper - joint.lower):
        middle = position + (above - below) / 2
        position -= math.tau * round((middle - here.start.get(joint.name, 0.0)) / math.tau)
        below, above = (sizes.MAGNITUDE,) * 2 if min(below, above) >= math.pi else (below, above)
    return JointWithin(joint.name, position, below, above)


def _base(here: Situation, frame: str, frozen: bool) -> tuple[str | None, Pose]:
    """Return the frame that a constraint moves with, if the group moves it, or else where it stands."""
    skeleton, name = here.world.skeleton, frame if here.places.frames.has(frame) else frame.removeprefix("/")
    if not frozen and here.places.frames.has(name) and skeleton.moves(skeleton.mount(name).carrier):
        return name, Pose()
    return None, here.places.pose(frame)


def _position(here: Situation, band: PositionBand, frozen: bool) -> PointWithin:
    parts, (moving, base) = read_parts(band.region), _base(here, band.frame, frozen)
    sizes.require_at_most(len(parts), _MOST_SOLIDS, "shapes in a region")
    if not parts or any(len(kind.shapes) != len(kind.poses) for kind in band.region):
        raise InvalidInput(f"the region of '{band.link}' needs one or more shapes, each with a pose")
    if any(isinstance(part.shape, Cone) for part in parts):
        raise InvalidInput(f"the region of '{band.link}' is a cone, which is not supported")
    solids = [Solid(part.shape, compose(base, part.pose).matrix, _FINEST) for part in parts]
    return PointWithin(here.frame(band.link), checks.vector(band.offset, 3, "target_point_offset"), solids, moving)


def _orientation(here: Situation, band: OrientationBand, frozen: bool) -> TurnWithin:
    if band.parameterization not in (0, 1):
        raise InvalidInput(f"an orientation's parameterization is 0 or 1, not {band.parameterization}")
    moving, base = _base(here, band.frame, frozen)
    wanted = compose(base, Pose(orientation=band.orientation)).matrix[:3, :3]
    tolerances = [_tolerance(abs(each), f"each angle's tolerance of '{band.link}'") for each in band.tolerances]
    axes = base.matrix[:3, :3] if band.parameterization else None
    return TurnWithin(here.frame(band.link), wanted, tolerances, axes, moving)


def regions_of(here: Situation, bands: Bands, *, frozen: bool = False) -> list[Region]:
    """Return a region for each constraint, in their order. If `frozen`, a frame counts as it stands at the start."""
    try:
        if bands.visibility:
            raise InvalidInput("a visibility constraint is not supported")
        sizes.require_at_most(sum(map(len, bands[:3])), sizes.TASKS // 4, "constraints")
        return [
            *(_joint(here, band) for band in bands.joints),
            *(_position(here, band, frozen) for band in bands.positions),
            *(_orientation(here, band, frozen) for band in bands.orientations),
        ]
    except Refusal:
        raise
    except InvalidInput as error:
        raise Refusal(Code.INVALID_GOAL_CONSTRAINTS, str(error)) from None


def planned(here: Situation, regions: Sequence[Region]) -> list[Region]:
    """Return the regions less those of joints outside the group, which must be within theirs already."""
    held = here.world.skeleton.held
    for region in regions:
        if isinstance(region, JointWithin) and not region.lower <= held.get(region.joint, region.lower) <= region.upper:
            raise Refusal(
                Code.INVALID_GOAL_CONSTRAINTS,
                f"a constraint needs '{region.joint}' to move, which is not in the planned group",
            )
    return [region for region in regions if not (isinstance(region, JointWithin) and region.joint in held)]


def path_tasks(here: Situation, bands: Bands) -> list[Task]:
    """Return the tasks of path constraints, or refuse a start that is outside one."""
    regions = planned(here, regions_of(here, bands))
    for region in regions:
        if (excess := region.excess(here.world, here.q)) > 0:
            message = f"the start is {excess:.3g} outside the path constraint on the {region.name}"
            raise Refusal(Code.START_STATE_VIOLATES_PATH_CONSTRAINTS, message)
    return [region.task(WHOLE) for region in regions]


def within_limits(here: Situation, region: JointWithin) -> tuple[float, float]:
    """Return the part of a goal's range that the joint can reach."""
    limits, index = here.world.limits, here.planner.joint_names.index(region.joint)
    lower, upper = float(limits.lower[index]), float(limits.upper[index])
    if region.lower > upper or region.upper < lower:
        message = (
            f"the goal has '{region.joint}' at {region.position:.6g}, outside its limits [{lower:.6g}, {upper:.6g}]"
        )
        raise Failure(Status.GOAL_OUT_OF_LIMITS, message)
    return max(region.lower, lower), min(region.upper, upper)


def fault_of(world: World, tasks: Sequence[Task], trajectory: Trajectory) -> str:
    """Return what the validator has against a trajectory under the tasks of regions, or nothing."""
    faults = (TaskConstraint(task, task.tolerance or 0.0).fault(world, trajectory, no_pause) for task in tasks)
    return next(filter(None, faults), "")
