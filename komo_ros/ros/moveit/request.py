"""MoveIt's requests in the planner's terms: their scene and start, their constraints as regions, and their plans."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.shapes import Pose, compose
from komo_ros.occupancy.grid import MAP_NAMES
from komo_ros.planning.base.context import split_values
from komo_ros.planning.base.request import JointGoal, Request, Result, amended
from komo_ros.planning.goals.region_goal import ConstraintError, RegionGoals, movable, path_regions
from komo_ros.planning.pipeline.partial_path import JumpThresholds, PartialPath
from komo_ros.planning.pipeline.regions import (
    RegionRequest,
    first_valid,
    free_requests,
    linear_requests,
    point_to_point_requests,
)
from komo_ros.planning.planner import Planner
from komo_ros.ros.moveit.arcs import along_arc, read_arc
from komo_ros.ros.moveit.extras import SceneExtras
from komo_ros.ros.moveit.objects import Cone, parents_first, pose_of, read_parts
from komo_ros.ros.moveit.planning_scene import Edit
from komo_ros.ros.moveit.records import (
    Code,
    Constraints,
    JointConstraint,
    OrientationConstraint,
    PathQuery,
    PlanQuery,
    PositionConstraint,
    SceneChange,
    Speeds,
    State,
    refused_as,
)
from komo_ros.ros.moveit.robot_context import FrameResolver, RobotContext, is_near
from komo_ros.ros.scene.update import Things, pair, scene_of, things_of
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion, Region, Volume

_FINEST = 1e-6  # metres or radians; a smaller tolerance counts as this
_BASE_NOISE = 1e-3  # metres or radians by which a standing robot's place in the world may seem to change
_MOST_SOLIDS = 100
_MOST_GOALS = 1000
_MOST_WAYPOINTS = 5000
_PRESCRIBED = ("PTP", "LIN", "CIRC")  # the planner ids that say which way a motion takes


@dataclass(frozen=True)
class RequestScene:
    """`resolved` has the start and the scene, but no goal. `world` is that scene, for the frames that it has."""

    context: RobotContext
    resolved: ResolvedRequest
    start: dict[str, float]
    things: Things
    frames: FrameResolver
    world: CollisionWorld

    @property
    def planner(self) -> Planner:
        """Of the request's group."""
        return self.resolved.planner

    @property
    def q(self) -> Array:
        """The planned joints at the start."""
        return np.array([self.start[name] for name in self.planner.joint_names])

    @property
    def locked(self) -> dict[str, float]:
        """The locked joints, as `Planner.validate` takes them."""
        return {name: value for name, value in self.start.items() if name not in self.planner.joint_names}

    def frame(self, name: str) -> str:
        """Return a link, an object or a subframe. No name is the group's last link."""
        name = name or self.context.tip(self.planner)
        with refused_as(Code.INVALID_LINK_NAME):
            self.world.kinematic_tree.placement(name)
        return name

    def request(self, velocity: float = 0.0, acceleration: float = 0.0, seconds: float = 0.0) -> Request:
        """Return the request with scalings and a deadline. As in MoveIt, one outside its range counts as not given."""
        if np.isnan([velocity, acceleration, seconds]).any():
            raise InvalidInput("the scaling factors and the planning time must be numbers")
        scalings = {"velocity_scaling": velocity, "acceleration_scaling": acceleration}
        parameters: dict[str, object] = {name: value for name, value in scalings.items() if 0 < value <= 1}
        parameters |= {"deadline": min(max(seconds, 0.001), 3600.0)} if seconds > 0 else {}
        return replace(self.resolved.request, parameters=self.context.with_headroom(parameters))


def _is_unchanged(thing: Obstacle, old: object) -> bool:
    if not isinstance(old, Obstacle):
        return False
    return replace(thing, pose=old.pose) == old and is_near(thing.pose, old.pose, _BASE_NOISE)


def _overlaid(live: Scene, before: Scene, edit: Edit, links: Mapping[str, object], keeps_map: bool) -> Scene:
    """Return the node's scene as it is now, with what a request changed in the one `before`.

    An obstacle that the request has removed or replaced counts again, under another name, once it has changed.
    """
    old, now, had = things_of(before), things_of(live), {pair(*each) for each in before.allowed}
    things, allowed = edit.things, edit.allowed
    kept = {name: thing for name, thing in now.items() if name in things or name not in old}
    kept = parents_first(kept | {name: thing for name, thing in things.items() if thing is not old.get(name)}, links)
    pairs = ({pair(*each) for each in live.allowed} - (had - allowed)) | (allowed - had)
    for name, thing in now.items():
        if kept.get(name) is thing or not isinstance(thing, Obstacle):
            continue
        if (keeps_map and name in MAP_NAMES) or not _is_unchanged(thing, old.get(name)):
            other = f"{name} of the node"
            kept[other] = replace(thing, name=other)
            pairs |= {pair(other, names[names[0] == name]) for names in (*live.allowed, *pairs) if name in names}
    known = [names for names in pairs if all(name in kept or name in links for name in names)]
    return scene_of(kept, known, {**live.link_padding, **edit.padding})


def request_scene(
    robot: RobotContext,
    planner: Planner,
    snapshot: tuple[Scene, SceneExtras],
    start: State,
    diff: SceneChange | None = None,
) -> RequestScene:
    """Apply a request's diff and its start state to a snapshot. What the robot holds stays held unless removed."""
    (scene, extras), links = snapshot, planner.kinematics.kinematic_tree.placements
    given = robot.joints(planner, diff.state) if diff else {}
    given |= robot.joints(planner, start)
    state = robot.completed(planner, given)
    locked = split_values(planner.kinematics, state, "the start")[1]
    things, edit = things_of(scene), None
    root_pose = robot.given_root_pose(start) or (robot.given_root_pose(diff.state) if diff else None)
    if start.attached or diff or root_pose:
        edit = Edit(robot, things, scene.allowed, extras, state, scene.link_padding)
        edit.place_root(root_pose)
        if diff:
            edit.apply(diff._replace(is_diff=True, state=diff.state._replace(is_diff=True)))
        edit.apply(SceneChange(state=start), is_start=True)
        things, extras = edit.things, edit.extras

    def view(live: Scene) -> Scene:
        return _overlaid(live, scene, edit, links, bool(diff and diff.keeps_map)) if edit else live

    resolved = ResolvedRequest(planner, Request(state, scene=view(scene)), (), view=view)
    frames = FrameResolver(robot, things, extras, lambda: state)
    return RequestScene(robot, resolved, state, things, frames, planner.world(resolved.request.scene, locked))


def _tolerance(value: float, what: str) -> float:
    return max(min(checks.number(value, what, 0, math.inf), sizes.MAGNITUDE), _FINEST)


def _joint(scene: RequestScene, given: JointConstraint) -> JointRegion:
    """A joint that mimics another constrains that one, and a continuous one is meant in the turn nearest the start."""
    joints = {joint.name: joint for joint in scene.planner.robot.joints if joint.kind != "fixed"}
    if (joint := joints.get(given.joint)) is None:
        raise InvalidInput(f"a constraint names an {unknown('joint', given.joint, joints)}")
    position = checks.number(given.position, f"the position of '{given.joint}'")
    below, above = (_tolerance(side, f"each tolerance of '{given.joint}'") for side in (given.below, given.above))
    if mimic := joint.mimic:
        if not mimic.multiplier:
            raise InvalidInput(f"'{given.joint}' mimics with a multiplier of zero, so no motion serves its constraint")
        joint, position = joints[mimic.source], (position - mimic.offset) / mimic.multiplier
        below, above = (below, above) if mimic.multiplier > 0 else (above, below)
        below, above = below / abs(mimic.multiplier), above / abs(mimic.multiplier)
    elif joint.kind == "continuous" and math.isinf(joint.upper - joint.lower):
        middle = position + (above - below) / 2
        position -= math.tau * round((middle - scene.start.get(joint.name, 0.0)) / math.tau)
        below, above = (sizes.MAGNITUDE,) * 2 if min(below, above) >= math.pi else (below, above)
    return JointRegion(joint.name, position, below, above)


def _base(scene: RequestScene, frame: str, frozen: bool) -> tuple[str | None, Pose]:
    """Return the frame that a constraint moves with, if the group moves it, or else where it stands."""
    tree, name = scene.world.kinematic_tree, frame if scene.frames.has(frame) else frame.removeprefix("/")
    if not frozen and scene.frames.has(name) and tree.moves(tree.placement(name).body):
        return name, Pose()
    return None, scene.frames.locate(frame)


def _position(scene: RequestScene, given: PositionConstraint, frozen: bool) -> PositionRegion:
    parts, (moving, base) = read_parts(given.region), _base(scene, given.frame, frozen)
    sizes.require_at_most(len(parts), _MOST_SOLIDS, "shapes in a region")
    if not parts or any(len(kind.shapes) != len(kind.poses) for kind in given.region):
        raise InvalidInput(f"the region of '{given.link}' needs one or more shapes, each with a pose")
    if any(isinstance(part.shape, Cone) for part in parts):
        raise InvalidInput(f"the region of '{given.link}' is a cone, which is not supported")
    solids = [Volume(part.shape, compose(base, part.pose).matrix, _FINEST) for part in parts]
    offset = checks.vector(given.offset, 3, "target_point_offset")
    return PositionRegion(scene.frame(given.link), offset, solids, moving)


def _orientation(scene: RequestScene, given: OrientationConstraint, frozen: bool) -> OrientationRegion:
    if given.parameterization not in (0, 1):
        raise InvalidInput(f"an orientation's parameterization is 0 or 1, not {given.parameterization}")
    moving, base = _base(scene, given.frame, frozen)
    wanted = compose(base, Pose(orientation=given.orientation)).matrix[:3, :3]
    tolerances = [_tolerance(abs(each), f"each angle's tolerance of '{given.link}'") for each in given.tolerances]
    axes = base.matrix[:3, :3] if given.parameterization else None
    return OrientationRegion(scene.frame(given.link), wanted, tolerances, axes, moving)


def regions_of(scene: RequestScene, constraints: Constraints, *, frozen: bool = False) -> list[Region]:
    """Return a region for each constraint, in their order. If `frozen`, a frame counts as it stands at the start."""
    with refused_as(Code.INVALID_GOAL_CONSTRAINTS):
        if constraints.visibility:
            raise InvalidInput("a visibility constraint is not supported")
        sizes.require_at_most(sum(map(len, constraints[:3])), sizes.TASKS // 4, "constraints")
        return [
            *(_joint(scene, given) for given in constraints.joints),
            *(_position(scene, given, frozen) for given in constraints.positions),
            *(_orientation(scene, given, frozen) for given in constraints.orientations),
        ]


def region_request(
    scene: RequestScene, scaling: Speeds, path: Constraints, seconds: float = 0.0, *, is_first: bool = True
) -> tuple[RegionRequest, list[Region]]:
    """Return the request with its path constraints and its speed limit but no goal, and the regions of the path."""
    speed = checks.number(scaling.speed, "max_cartesian_speed", -math.inf, math.inf)
    limit = FrameSpeed(scene.frame(scaling.link), speed) if 0 < speed < math.inf else None
    plain = scene.request(scaling.velocity, scaling.acceleration, seconds)
    regions = regions_of(scene, path)
    regions = path_regions(scene.world, scene.q, regions) if is_first else movable(scene.world, regions)
    tasks = [region.task((0.0, 1.0)) for region in regions]
    return RegionRequest(plain.start, tasks=tasks, scene=plain.scene, parameters=plain.parameters, speed=limit), regions


class Planned(NamedTuple):
    """A result, and the request that would lead to the same end from anywhere on the way, if it may be replanned.

    `first` is the first of the requests that stand for the query, whose failure is the query's.
    """

    resolved: ResolvedRequest
    result: Result
    may_replan: bool
    first: Request


def _with_workspace(scene: RequestScene, query: PlanQuery) -> Constraints:
    """Return the path constraints and the workspace, which bounds only planar and floating joints, as in MoveIt."""
    ranges, links = list(query.path.joints), scene.world.kinematic_tree.placements
    for name in scene.planner.joint_names if np.any(query.workspace) else ():
        whole, _, part = name.rpartition("/")
        if part in ("x", "y", "z") and f"{whole}/x" in links:
            lower, upper = (corner["xyz".index(part)] for corner in query.workspace)
            ranges.append(JointConstraint(name, lower, 0.0, upper - lower))
    return query.path._replace(joints=ranges)


def requests_for(
    scene: RequestScene, query: PlanQuery, *, is_first: bool = True, stays_if_met: bool = False
) -> tuple[RegionRequest, list[RegionRequest]]:
    """Return what all requests for a query share, and those requests. Unless it `is_first`, it begins elsewhere."""
    if query.has_trajectory_constraints:
        raise InvalidInput("trajectory_constraints are not supported")
    sizes.require_at_most(len(query.goals), _MOST_GOALS, "goal constraints")
    arc, constraints = None, _with_workspace(scene, query)
    if query.planner_id == "CIRC":
        arc, constraints = read_arc(constraints, scene.frames), constraints._replace(positions=())
    base, path = region_request(scene, query.speeds, constraints, query.seconds, is_first=is_first)
    overrides = scene.context.planner_params.overrides(query.planner_id, scene.planner.group or "")
    base = replace(base, parameters={**overrides, **base.parameters})
    alternatives = (regions_of(scene, each, frozen=query.planner_id in _PRESCRIBED) for each in query.goals)
    goals = RegionGoals(scene.world, scene.q, filter(None, alternatives), path)
    if stays_if_met and not goals.violation(scene.world, scene.q):
        return base, [replace(base, goal=JointGoal(scene.q), target=goals, tasks=(), speed=None)]
    if query.planner_id not in ("LIN", "CIRC"):
        return base, (point_to_point_requests if query.planner_id == "PTP" else free_requests)(base, goals)
    to_joints = [goal for goal in goals.goals if goal.q is not None]
    if (arc or not is_first) and any(len(goal.joints) < len(scene.q) for goal in to_joints):
        raise ConstraintError(f"a joint goal of {query.planner_id} must name all of the group's joints")
    tip = scene.frame(arc.link if arc and to_joints else "")
    requests = linear_requests(base, goals, scene.world, tip, scene.context.cartesian_limits)
    if arc:
        start = scene.q if is_first else None
        requests = [along_arc(*each, arc, scene.world, start) for each in zip(requests, goals.goals, strict=True)]
    return base, requests


def plan(scene: RequestScene, query: PlanQuery, active: ActiveRequest, *, executes: bool = False) -> Planned:
    """Return a valid motion to one of the goals. As in MoveIt, a robot that `executes` stays if it meets one."""
    base, requests = requests_for(scene, query, stays_if_met=executes)
    planner, is_straight = scene.planner, query.planner_id in _PRESCRIBED
    seconds = planner.parameters.updated(base.parameters, "request").deadline
    result = first_valid(functools.partial(planner.plan, cancel=active.event, progress=active.note), requests, seconds)
    end = None if result.trajectory is None else JointGoal(result.trajectory.positions[-1])
    tasks = base.tasks if is_straight else base.all_tasks
    again = Request(base.start, end, tasks=tasks, scene=base.scene, parameters=base.parameters)
    return Planned(scene.resolved._replace(request=again), result, not is_straight, requests[0])


def cartesian_path(
    scene: RequestScene,
    query: PathQuery,
    active: ActiveRequest,
    tried: Callable[[Request, Result], None] = lambda *_: None,
) -> tuple[float, Result]:
    """Return the share of the waypoints that is valid, and a motion along exactly that share.

    `tried` is told of each plan. The first is for the whole path.
    """

    def follow(request: Request) -> Result:
        tried(request, result := scene.planner.plan(request, cancel=active.event, progress=active.note))
        return result

    if not query.max_step > 0:
        raise InvalidInput(f"max_step must be positive, not {query.max_step:g}")
    if not query.waypoints:
        raise InvalidInput("there is no waypoint")
    sizes.require_at_most(len(query.waypoints), _MOST_WAYPOINTS, "waypoints")
    jumps = checks.vector(list(query.jumps), 3, "the jump thresholds")
    link, planner, given = scene.frame(query.link), scene.planner, map(pose_of, query.waypoints)
    if query.frame.removeprefix("/") == link:  # each then starts from the one before, as in MoveIt
        waypoints = list(itertools.accumulate(given, compose, initial=scene.frames.locate(link)))[1:]
    else:
        waypoints = list(map(functools.partial(compose, scene.frames.locate(query.frame)), given))
    base, _ = region_request(scene, query.speeds, query.path)
    fraction, result = PartialPath(scene.world, scene.q, link, waypoints, query.max_step).plan(
        base,
        JumpThresholds(*(value if value > 0 else math.inf for value in jumps)),
        follow,
        functools.partial(planner.validate, scene=base.scene, held=scene.locked),
        planner.parameters.deadline,
    )
    if result.success and fraction < 1 and not query.avoid_collisions:
        result = amended(result, message=f"{result.message}; collisions are avoided even without avoid_collisions")
    return fraction, result
