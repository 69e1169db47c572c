"""The scene and the start as one request has them.

MoveIt's constraints as regions, whose tasks the validator judges.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, Status, unknown
from komo_ros.description.shapes import Pose, compose
from komo_ros.planning.base.context import split_values
from komo_ros.planning.base.request import Request
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.request import ResolvedRequest
from komo_ros.ros.moveit.acm import SceneExtras, pair
from komo_ros.ros.moveit.frames import FrameResolver, RobotContext
from komo_ros.ros.moveit.objects import Cone, Things, read_parts, settled
from komo_ros.ros.moveit.planning_scene import Edit
from komo_ros.ros.moveit.records import (
    Code,
    Constraints,
    JointConstraint,
    MoveItError,
    OrientationConstraint,
    PositionConstraint,
    SceneChange,
    State,
)
from komo_ros.ros.scene.update import scene_of, things_of
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion, Region, Volume
from komo_ros.tasks.task import Task
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.task_checks import TaskConstraint

WHOLE, END = (0.0, 1.0), (1.0, 1.0)
_FINEST = 1e-6  # metres or radians; a smaller tolerance counts as this
_MOST_SOLIDS = 100


@dataclass(frozen=True)
class RequestScene:
    """`posed` has the start and the scene, but no goal. `world` is that scene, for the frames that it has."""

    cell: RobotContext
    posed: ResolvedRequest
    start: dict[str, float]
    things: Things
    places: FrameResolver
    world: CollisionWorld

    @property
    def planner(self) -> Planner:
        """Of the request's group."""
        return self.posed.planner

    @property
    def q(self) -> Array:
        """The planned joints at the start."""
        return np.array([self.start[name] for name in self.planner.joint_names])

    @property
    def held(self) -> dict[str, float]:
        """The other joints."""
        return {name: value for name, value in self.start.items() if name not in self.planner.joint_names}

    def frame(self, name: str) -> str:
        """Return a link, an object or a subframe. No name is the group's last link."""
        name = name or self.cell.tip(self.planner)
        try:
            self.world.kinematic_tree.placement(name)
        except InvalidInput as error:
            raise MoveItError(Code.INVALID_LINK_NAME, str(error)) from None
        return name

    def request(self, velocity: float = 0.0, acceleration: float = 0.0, seconds: float = 0.0) -> Request:
        """Return the request with scalings and a deadline. As in MoveIt, one outside its range counts as not given."""
        if np.isnan([velocity, acceleration, seconds]).any():
            raise InvalidInput("the scaling factors and the planning time must be numbers")
        scalings = {"velocity_scaling": velocity, "acceleration_scaling": acceleration}
        parameters: dict[str, object] = {name: value for name, value in scalings.items() if 0 < value <= 1}
        parameters |= {"deadline": min(max(seconds, 0.001), 3600.0)} if seconds > 0 else {}
        return replace(self.posed.request, parameters=self.cell.with_headroom(parameters))


def _overlaid(live: Scene, before: Scene, edit: Edit, links: Mapping[str, object]) -> Scene:
    """Return the node's scene as it is now, with what a request changed in the one `before`."""
    old, had = things_of(before), {pair(*each) for each in before.allowed}
    things, allowed = edit.things, edit.allowed
    kept = {name: thing for name, thing in things_of(live).items() if name in things or name not in old}
    kept = settled(kept | {name: thing for name, thing in things.items() if thing is not old.get(name)}, links)
    pairs = ({pair(*each) for each in live.allowed} - (had - allowed)) | (allowed - had)
    known = [names for names in pairs if all(name in kept or name in links for name in names)]
    return scene_of(kept, known, {**live.link_padding, **edit.padding})


def situation(
    cell: RobotContext,
    planner: Planner,
    snapshot: tuple[Scene, SceneExtras],
    start: State,
    diff: SceneChange | None = None,
) -> RequestScene:
    """Apply a request's diff and its start state to a snapshot. What the robot holds stays held unless removed."""
    (scene, terms), links = snapshot, planner.kinematics.kinematic_tree.placements
    given = cell.joints(planner, diff.state) if diff else {}
    given |= cell.joints(planner, start)
    state = cell.completed(planner, given)
    split_values(planner.kinematics, state, "the start")
    things, edit = things_of(scene), None
    if start.grips or diff:
        edit = Edit(cell, things, scene.allowed, terms, state)
        if diff:
            edit.apply(diff._replace(is_diff=True, state=diff.state._replace(is_diff=True)))
        edit.apply(SceneChange(state=start), is_start=True)
        things, terms = edit.things, edit.terms

    def view(live: Scene) -> Scene:
        return _overlaid(live, scene, edit, links) if edit else live

    posed = ResolvedRequest(planner, Request(state, scene=view(scene)), (), view=view)
    held = {name: value for name, value in state.items() if name in planner.kinematics.kinematic_tree.locked}
    places = FrameResolver(cell, things, terms.fixed_frames, lambda: state)
    return RequestScene(cell, posed, state, things, places, planner.world(posed.request.scene, held))


def _tolerance(value: float, what: str) -> float:
    return max(min(checks.number(value, what, 0, math.inf), sizes.MAGNITUDE), _FINEST)


def _joint(here: RequestScene, band: JointConstraint) -> JointRegion:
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
    return JointRegion(joint.name, position, below, above)


def _base(here: RequestScene, frame: str, frozen: bool) -> tuple[str | None, Pose]:
    """Return the frame that a constraint moves with, if the group moves it, or else where it stands."""
    kinematic_tree, name = (
        here.world.kinematic_tree,
        frame if here.places.frames.has(frame) else frame.removeprefix("/"),
    )
    if not frozen and here.places.frames.has(name) and kinematic_tree.moves(kinematic_tree.placement(name).body):
        return name, Pose()
    return None, here.places.pose(frame)


def _position(here: RequestScene, band: PositionConstraint, frozen: bool) -> PositionRegion:
    parts, (moving, base) = read_parts(band.region), _base(here, band.frame, frozen)
    sizes.require_at_most(len(parts), _MOST_SOLIDS, "shapes in a region")
    if not parts or any(len(kind.shapes) != len(kind.poses) for kind in band.region):
        raise InvalidInput(f"the region of '{band.link}' needs one or more shapes, each with a pose")
    if any(isinstance(part.shape, Cone) for part in parts):
        raise InvalidInput(f"the region of '{band.link}' is a cone, which is not supported")
    solids = [Volume(part.shape, compose(base, part.pose).matrix, _FINEST) for part in parts]
    return PositionRegion(here.frame(band.link), checks.vector(band.offset, 3, "target_point_offset"), solids, moving)


def _orientation(here: RequestScene, band: OrientationConstraint, frozen: bool) -> OrientationRegion:
    if band.parameterization not in (0, 1):
        raise InvalidInput(f"an orientation's parameterization is 0 or 1, not {band.parameterization}")
    moving, base = _base(here, band.frame, frozen)
    wanted = compose(base, Pose(orientation=band.orientation)).matrix[:3, :3]
    tolerances = [_tolerance(abs(each), f"each angle's tolerance of '{band.link}'") for each in band.tolerances]
    axes = base.matrix[:3, :3] if band.parameterization else None
    return OrientationRegion(here.frame(band.link), wanted, tolerances, axes, moving)


def regions_of(here: RequestScene, bands: Constraints, *, frozen: bool = False) -> list[Region]:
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
    except MoveItError:
        raise
    except InvalidInput as error:
        raise MoveItError(Code.INVALID_GOAL_CONSTRAINTS, str(error)) from None


def planned(here: RequestScene, regions: Sequence[Region]) -> list[Region]:
    """Return the regions less those of joints outside the group, which must be within theirs already."""
    held = here.world.kinematic_tree.locked
    for region in regions:
        if isinstance(region, JointRegion) and not region.lower <= held.get(region.joint, region.lower) <= region.upper:
            raise MoveItError(
                Code.INVALID_GOAL_CONSTRAINTS,
                f"a constraint needs '{region.joint}' to move, which is not in the planned group",
            )
    return [region for region in regions if not (isinstance(region, JointRegion) and region.joint in held)]


def path_tasks(here: RequestScene, bands: Constraints) -> list[Task]:
    """Return the tasks of path constraints, or refuse a start that is outside one."""
    regions = planned(here, regions_of(here, bands))
    for region in regions:
        if (excess := region.excess(here.world, here.q)) > 0:
            message = f"the start is {excess:.3g} outside the path constraint on the {region.name}"
            raise MoveItError(Code.START_STATE_VIOLATES_PATH_CONSTRAINTS, message)
    return [region.task(WHOLE) for region in regions]


def within_limits(here: RequestScene, region: JointRegion) -> tuple[float, float]:
    """Return the part of a goal's range that the joint can reach."""
    limits, index = here.world.limits, here.planner.joint_names.index(region.joint)
    lower, upper = float(limits.lower[index]), float(limits.upper[index])
    if region.lower > upper or region.upper < lower:
        message = (
            f"the goal has '{region.joint}' at {region.position:.6g}, outside its limits [{lower:.6g}, {upper:.6g}]"
        )
        raise Failure(Status.GOAL_OUT_OF_LIMITS, message)
    return max(region.lower, lower), min(region.upper, upper)


def fault_of(world: CollisionWorld, tasks: Sequence[Task], trajectory: Trajectory) -> str:
    """Return what the validator has against a trajectory under the tasks of regions, or nothing."""
    faults = (
        TaskConstraint(task, task.tolerance or 0.0).violation(world, trajectory, never_cancelled) for task in tasks
    )
    return next(filter(None, faults), "")
