"""Sentences about a request that is legal, but probably not meant."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from komo_ros.collision.contacts import Contact
from komo_ros.collision.geometry.bvh_cache import bounding_box
from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common.errors import Status
from komo_ros.description.model import Collision
from komo_ros.description.shapes import Box, Mesh, PointCloud, Pose, Shape, Sphere, odd_quaternion
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.request import JointGoal, JointValues, Move, PoseGoal, Request, Result, amended
from komo_ros.planning.tuning import REQUESTS
from komo_ros.timing.limits import efforts_bind, missing_dynamics

_TURN = 2 * math.pi
_KEPT = "_input_warnings"
_Owner = TypeVar("_Owner")
_Value = TypeVar("_Value")


def _once(owner: _Owner, work_out: Callable[[_Owner], _Value]) -> _Value:
    """Keep the answer on its owner, which never changes, so that later requests and scenes do not pay for it."""
    known = vars(owner)
    if _KEPT not in known:
        known[_KEPT] = work_out(owner)
    return known[_KEPT]


def _shortened(warnings: list[str], rest: str) -> list[str]:
    """Return the first few warnings, and `rest` with the count of the others in its braces."""
    most = REQUESTS.most_warnings
    return warnings if len(warnings) <= most else [*warnings[:most], rest.format(f"{len(warnings) - most:,}")]


def _mesh_size_warning(shape: Mesh | PointCloud) -> str:
    points = shape.vertices if isinstance(shape, Mesh) else shape.points
    if np.ptp(points) < REQUESTS.huge_size or (size := max(map(np.ptp, points.T))) < REQUESTS.huge_size:
        return ""
    return f"is {size:.4g} m across; if its file is in millimetres, give it a scale of 0.001"


def _size_warning(shape: Shape) -> str:
    if isinstance(shape, Box):
        lengths = shape.size
    elif isinstance(shape, (Mesh, PointCloud)):
        return _once(shape, _mesh_size_warning)
    else:
        lengths = (2 * shape.radius,) if isinstance(shape, Sphere) else (2 * shape.radius, shape.height)
    if max(lengths) < REQUESTS.huge_size or min(lengths) < REQUESTS.wall_thickness:
        return ""
    return f"is {max(lengths):.4g} m across; dimensions are in metres, not millimetres"


def _pose_warnings(pose: Pose) -> list[str]:
    warnings = []
    if given := odd_quaternion(pose):
        warnings.append(
            f"has the orientation [{', '.join(f'{value:g}' for value in given)}], of norm {math.hypot(*given):.3g}; "
            "it is read as a quaternion x, y, z, w and scaled to norm 1"
        )
    if (distance := math.hypot(*pose.position)) > REQUESTS.far_distance:
        warnings.append(f"is {distance:.4g} m from the origin; positions are in metres, not millimetres")
    return warnings


def _part_warnings(part: Obstacle | Marker) -> tuple[str, ...]:
    kind, size = ("obstacle", _size_warning(part.shape)) if isinstance(part, Obstacle) else ("marker", "")
    warnings = [size, *_pose_warnings(part.pose)] if size else _pose_warnings(part.pose)
    return tuple([f"{kind} '{part.name}' {warning}" for warning in warnings]) if warnings else ()


def _scene_warnings(scene: Scene) -> list[str]:
    parts: list[Any] = [*scene.obstacles, *scene.markers]
    suspects = [part for part in parts if getattr(part, _KEPT, True)]  # all but those known to be sound
    warnings = [warning for part in suspects for warning in _once(part, _part_warnings)]
    return _shortened(warnings, "the scene has {} more such doubts")


def _goal_warnings(request: Request) -> list[str]:
    if not (request.sequence or isinstance(request.goal, PoseGoal)):
        return []
    goals: list[tuple[str, object]] = [("the goal", request.goal)]
    goals += [(f"the goal of step {n}", s.goal if isinstance(s, Move) else s) for n, s in enumerate(request.sequence)]
    warnings = [
        f"{name} {warning}"
        for name, goal in goals
        if isinstance(goal, PoseGoal)
        for pose in (goal.pose, *goal.any_of, *goal.through)
        for warning in _pose_warnings(pose)
    ]
    return _shortened(warnings, "the goals have {} more such doubts")


def _by_name(names: tuple[str, ...], values: JointValues) -> Mapping[str, Any]:
    if isinstance(values, Mapping):
        return values
    items = values.tolist() if isinstance(values, np.ndarray) else values
    return dict(zip(names, items, strict=False)) if isinstance(items, list | tuple) else {}


def _turning(kinematics: Kinematics, request: Request) -> Iterator[tuple[int, float, float]]:
    """Yield the index, start and goal of each joint of a joint goal whose posture repeats with every turn."""
    if isinstance(request.goal, JointGoal):
        names = kinematics.joint_names
        starts, goals = _by_name(names, request.start), _by_name(names, request.goal.joints)
        for index, name in enumerate(names):
            if kinematics.kinematic_tree.periodic[index] and name in goals:
                yield index, float(starts[name]), float(goals[name])


def _degree_warnings(kinematics: Kinematics, request: Request) -> Iterator[str]:
    limits = kinematics.limits
    for j, start, goal in _turning(kinematics, request) if -math.inf in limits.lower.tolist() else ():
        if min(abs(goal), abs(goal - start)) > _TURN + 0.01 and limits.lower[j] == -limits.upper[j] == -math.inf:
            yield (
                f"the goal of {goal:g} for the continuous joint '{kinematics.joint_names[j]}' looks like degrees; "
                f"it is read as radians, and {goal:g} degrees would be {math.radians(goal):.4g}"
            )


def _nearer_turns(kinematics: Kinematics, request: Request) -> Iterator[str]:
    """Yield the values within the limits that give the goal's posture, and are whole turns nearer to the start."""
    for j, start, goal in _turning(kinematics, request):
        lower, upper = kinematics.limits.lower[j], kinematics.limits.upper[j]
        nearest = goal - _TURN * round((goal - start) / _TURN)
        allowed = [value for value in (nearest, nearest - _TURN, nearest + _TURN) if lower <= value <= upper]
        best = min(allowed, key=lambda value: abs(value - start), default=goal)
        if abs(best - start) < abs(goal - start) - 1e-6 and abs(best - goal) < 2.5 * _TURN and upper - lower < math.inf:
            yield f"'{kinematics.joint_names[j]}' at {best:.5g} in place of {goal:.6g}"


def _radius(part: Collision) -> float:
    """Return a bound on how far a shape reaches from its link's origin."""
    box = bounding_box(part.shape)
    return float(
        math.hypot(*part.T_link_shape[:3, 3]) + math.hypot(*abs(box["center"]) + box["half"]) + box["rounding"]
    )


def _joints_that_matter(kinematics: Kinematics) -> list[str]:
    """Return the joints outside the group that move a collision shape, but for the fingers of its own gripper."""
    tree, found = kinematics.kinematic_tree, set()
    radii = {link.name: max(map(_radius, link.collisions), default=-math.inf) for link in kinematics.robot.links}
    spans = {joint.name: joint.upper - joint.lower for joint in kinematics.robot.joints}
    for joint in reversed(kinematics.robot.joints):  # a link's radius comes to cover all that it carries
        if (radius := radii[joint.child]) < 0:
            continue
        radii[joint.parent] = max(radii[joint.parent], radius + math.hypot(*joint.T_parent_joint[:3, 3]))
        source, factor = (joint.mimic.source, abs(joint.mimic.multiplier)) if joint.mimic else (joint.name, 1.0)
        travel = factor * spans[source] if joint.kind == "prismatic" else min(factor * spans[source], 2.0) * radius
        if travel > REQUESTS.finger_travel or not tree.moves(tree.placement(joint.parent).body):
            found.add(source)
    return [name for name in tree.locked if name in found]


def _start_warnings(kinematics: Kinematics, start: JointValues) -> Iterator[str]:
    given, locked = start if isinstance(start, Mapping) else {}, kinematics.kinematic_tree.locked
    if missing := [name for name in _once(kinematics, _joints_that_matter) if name not in given]:
        assumed = ", ".join(f"'{name}' at {locked[name]:g}" for name in missing)
        yield f"the start leaves out joints whose links can be hit, so collisions are checked with {assumed}"


def fixed_contact_warnings(contacts: list[Contact]) -> list[str]:
    """Return a sentence for each touch that no plan can end, and that therefore refuses none."""
    warnings = [f"{contact}, and no planned joint moves one against the other" for contact in contacts]
    return _shortened(warnings, "{} more such pairs touch")


def with_warnings(result: Result, kinematics: Kinematics, request: Request) -> Result:
    """Return the result with the warnings about the robot's files and the request, ahead of its own warnings.

    The message of a joint goal that was not reached also names the same posture a turn nearer, if there is one.
    """
    if not isinstance(request, Request):
        return result
    planned, message = set(kinematics.joint_names), result.message
    warnings = [text for text, joints in kinematics.robot.doubts if joints is None or not planned.isdisjoint(joints)]
    warnings += _once(request.scene, _scene_warnings)
    warnings += _goal_warnings(request)
    warnings += _start_warnings(kinematics, request.start)
    try:
        warnings += _degree_warnings(kinematics, request)
        if result.status in (Status.NO_SOLUTION, Status.GOAL_OUT_OF_LIMITS) and (
            nearer := list(_nearer_turns(kinematics, request))
        ):
            message += f"; the same posture is a full turn nearer with {', '.join(nearer)}"
    except (LookupError, TypeError, ValueError, OverflowError):
        pass  # joint values that cannot be read, of which the result's own message speaks
    if not warnings and message is result.message:
        return result
    return amended(result, message=message, warnings=(*warnings, *result.warnings))


def effort_warnings(context: PlanningContext) -> list[str]:
    """Return a sentence if the effort limits are to bind, and the robot's files do not say enough for that."""
    if efforts_bind(context.world, context.parameters) and (missing := missing_dynamics(context.world)):
        return [f"the torques are not checked in full, since {missing}"]
    return []
