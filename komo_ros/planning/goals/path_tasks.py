"""What a pose goal asks of the way there, as tasks: lines, Cartesian paths, a kept orientation and speed limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.common.numerics import Mode, axes_around, rotation_vector, turned
from komo_ros.description.shapes import Pose
from komo_ros.kinematics.kinematics import FrameStates, KinematicEngine
from komo_ros.motion.compiled_maps import (
    AXES,
    ENTRIES,
    FORMS,
    QUATERNION,
    AffinePoseMap,
    axis_table,
    blank_table,
    offsets_table,
    reader_of,
)
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.request import PoseGoal
from komo_ros.planning.goals.pose_ik import tight_tolerances
from komo_ros.planning.tuning import GOALS
from komo_ros.tasks.frame_maps import (
    Axis,
    FrameAcceleration,
    FrameRateLimit,
    FrameSpeed,
    OnCartesianPath,
    Orientation,
    Position,
    Segment,
    ToolPose,
    relative_states,
    relative_transform,
)
from komo_ros.tasks.regions import AxisCone
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import TaskMap
from komo_ros.trajectory.arc import CircularArc, arc_about, arc_through
from komo_ros.trajectory.cartesian_path import CartesianPath
from komo_ros.validation.path_checks import LinearSegmentConstraint, MinSpeedConstraint
from komo_ros.validation.requirements import SINGLE_AXES, PoseGoalConstraint, PoseSetConstraint, pose_errors

_MOST_STOPS = sizes.STEPS // 10
_RADII, _PILZ_RADII = 1e-3, 1e-2  # metres by which the ends of an arc may differ in their distance from its center
_DIAGONAL = axes_around(np.ones(3) / np.sqrt(3))


def _require_plain(context: PlanningContext, goal: PoseGoal) -> None:
    for key in ("any_of", "approach", "depart"):
        if getattr(goal, key):
            raise InvalidInput(f"a Cartesian path cannot have {key}: give each of its legs in through")
    if goal.through and goal.straight_line:
        raise InvalidInput("a path through other poses cannot be a straight_line")
    if (goal.arc_center or goal.arc_via) and goal.straight_line:
        raise InvalidInput("an arc cannot be a straight_line")
    if context.start.moving:
        raise InvalidInput("a Cartesian path must start at rest")


class LooseArcGoal(PoseGoal):
    """A goal whose `arc_center` may be as far from the true one as Pilz allows."""


def arc_of(goal: PoseGoal, T_base_given: Array, start: Array) -> CircularArc | None:
    """Return a goal's arc, if it has one, in a base in which its frame is at `start` and its poses are given so."""
    if (point := goal.arc_center or goal.arc_via) is None:
        return None
    end, third = (T_base_given[:3] @ [*each, 1.0] for each in (goal.pose.position, point))
    if goal.through:
        start = T_base_given[:3] @ [*goal.through[-1].position, 1.0]
    if goal.arc_via:
        return arc_through(start, end, third)
    return arc_about(start, end, third, _PILZ_RADII if isinstance(goal, LooseArcGoal) else _RADII)


def cartesian_path_to(
    context: PlanningContext,
    target: PoseGoalConstraint,
    through: list[Array],
    blend: float,
    arc: CircularArc | None = None,
) -> OnCartesianPath:
    """Return the path from where the frame stands, through poses in the target's base, to the target."""
    poses = np.array([target.transform(context.world, context.start.position), *through, target.T_base_target])
    if not target.axes:
        poses[:, :3, :3] = np.eye(3)
    tolerances = tight_tolerances(context)  # those that widen a goal do not widen its path
    path = CartesianPath(poses, blend, *tolerances, SINGLE_AXES.get(target.axes), arc=arc)
    return OnCartesianPath(ToolPose(target.frame, target.axes, target.base), path, *tolerances)


def in_base(context: PlanningContext, goal: PoseGoal, poses: Sequence[Pose]) -> Array:
    """Return some of a goal's poses (K, 4, 4) in its workpiece if it has one, and else in the root frame."""
    given = np.array([pose.matrix for pose in poses]).reshape(-1, 4, 4)
    if goal.relative_to is None:
        return given
    return np.asarray(context.world.transform(goal.relative_to, context.start.position) @ given)


def _cartesian(context: PlanningContext, goal: PoseGoal, target: PoseGoalConstraint) -> OnCartesianPath:
    _require_plain(context, goal)
    poses = [*in_base(context, goal, goal.through), target.T_base_target.copy()]
    if goal.keep_orientation and not goal.align_axes:
        target, kept = target._replace(axes=7), target.transform(context.world, context.start.position)[:3, :3]
        for T in poses:
            T[:3, :3] = kept
    here = target.transform(context.world, context.start.position)[:3, 3]
    arc = arc_of(goal, in_base(context, goal, [Pose()])[0], here)
    path = cartesian_path_to(context, target._replace(T_base_target=poses[-1]), poses[:-1], goal.blend, arc)
    sizes.require_at_most(
        len(path.cartesian_path.stops) - 2, _MOST_STOPS, "sharp corners to stop at, for want of a blend"
    )
    return path


def rate_task(limit: FrameRateLimit, name: str) -> Task:
    """Return the constraint that a frame keeps a limit of its speed or its acceleration."""
    return Task(limit, mode=Mode.INEQUALITY, tolerance=GOALS.speed_tolerance, name=name)


def _tool_speed(context: PlanningContext, goal: PoseGoal, target: PoseGoalConstraint, limit: float) -> Task:
    start = relative_states(context.world, goal.frame, target.base, context.start.position)
    if (speed := np.linalg.norm(start.linear[0] @ context.start.velocity)) > limit:
        raise InvalidInput(f"'{goal.frame}' starts at {speed:.3g} m/s, and tool_speed is {limit:g}")
    distance = np.linalg.norm(start.position[0] - target.T_base_target[:3, 3])
    least = 0.0 if goal.any_of else (distance - target.position_tolerance) / limit
    if 0 < (duration := context.parameters.duration) < least:
        message = f"the duration of {duration:g} s is too short: tool_speed needs more than {least:.3g} s"
        raise Failure(Status.NO_SOLUTION, message)
    return rate_task(FrameSpeed(goal.frame, limit, target.base), "tool_speed")


def min_speed(context: PlanningContext, goal: PoseGoal, speed: float) -> MinSpeedConstraint:
    """Return the constraint of `min_tool_speed`. A ramp may last as long as the joints take to reach full speed."""
    if not (goal.cartesian or goal.through):
        raise InvalidInput("min_tool_speed needs a Cartesian path: set cartesian, or give through")
    if goal.tool_speed is not None and speed >= goal.tool_speed:
        raise InvalidInput(f"min_tool_speed is {speed:g}, and must be below tool_speed, which is {goal.tool_speed:g}")
    here = relative_transform(context.world, goal.frame, goal.workpiece, context.start.position)[:3, 3]
    points = in_base(context, goal, [*goal.through, goal.pose])[:, :3, 3]
    if np.linalg.norm(points - here, axis=1).max() <= tight_tolerances(context)[0]:
        raise InvalidInput(f"min_tool_speed cannot be kept, since the origin of '{goal.frame}' stays where it is")
    velocity, acceleration, jerk = context.bounds[2:]
    ramp = (velocity / acceleration).max() + 2 * (acceleration / jerk).max()
    return MinSpeedConstraint(goal.frame, speed, ramp + speed / (goal.tool_acceleration or np.inf), goal.workpiece)


def _straight_line(target: PoseGoalConstraint, here: Array) -> Task:
    there, tolerance = target.T_base_target[:3, 3], target.position_tolerance / np.sqrt(3)
    if np.linalg.norm(there - here) < 0.1 * target.position_tolerance:
        origin = Position(target.frame, relative_to=target.base)
        return Task(origin, mode=Mode.EQUALITY, target=here, tolerance=tolerance, name="straight_line")
    segment = Segment(target.frame, first=here, last=there, relative_to=target.base)
    return Task(segment, mode=Mode.EQUALITY, tolerance=tolerance, name="straight_line")


def _onto_diagonal(offset: Array) -> Array:
    """Return a rotation that takes a vector to the direction (1, 1, 1)."""
    length = np.linalg.norm(offset)
    return np.eye(3) if length < 1e-9 else np.asarray(_DIAGONAL.T @ axes_around(offset / length))


class _Turned:
    """Makes a frame map read the rotation `before @ R @ after`. That changes no bound on its rates."""

    frame: str
    relative_to: str | None
    before: Array = np.eye(3)
    after: Array = np.eye(3)

    def _states(self, engine: KinematicEngine, q: Array) -> FrameStates:
        states = relative_states(engine, self.frame, self.relative_to, q)
        rotation = self.before @ states.rotation @ self.after
        return states._replace(rotation=rotation, angular=self.before @ states.angular)


class _TurnedAxis(_Turned, Axis):
    pass


class _TurnedOrientation(_Turned, Orientation):
    pass


FORMS[_TurnedAxis] = lambda each: AffinePoseMap(each.frame, each.relative_to, axis_table(each.axis), each.before)
FORMS[_TurnedOrientation] = lambda each: AffinePoseMap(
    each.frame, each.relative_to, ENTRIES[QUATERNION], each.before, each.after
)


def _keep_orientation(target: PoseGoalConstraint, start: Array) -> Task:
    """A tolerance holds for each entry, so it allows a cube within the ball that the angle allows.

    The cube is turned to have a corner towards the `start`'s rotation, so that it holds any start in the ball.
    """
    task_map: _TurnedAxis | _TurnedOrientation
    angle, kept = min(target.orientation_tolerance, np.pi), target.T_base_target[:3, :3]
    if (axis := SINGLE_AXES.get(target.axes)) is not None:
        task_map = _TurnedAxis(target.frame, axis=np.eye(3)[axis].tolist(), relative_to=target.base)
        task_map.before = _onto_diagonal(start[:, axis] - kept[:, axis])
        value, tolerance = task_map.before @ kept[:, axis], 2 * np.sin(angle / 2) / np.sqrt(3)
    else:
        task_map = _TurnedOrientation(target.frame, relative_to=target.base)
        task_map.before = _onto_diagonal(rotation_vector(start @ kept.T))
        task_map.after = (task_map.before @ kept).T
        value, tolerance = np.array([0.0, 0.0, 0.0, 1.0]), np.sin(angle / 2) / np.sqrt(3)
    entries = np.arange(len(value)) < 3  # a quaternion's scalar follows from the rest
    return Task(
        task_map,
        mode=Mode.EQUALITY,
        precision=1.0 * entries,
        target=value,
        tolerance=tolerance,
        name="keep_orientation",
    )


def keepable(context: PlanningContext, goal: PoseSetConstraint) -> IntArray:
    """Return the choices whose orientation can be kept from the start, the one nearest to it first.

    That one's is kept, so the others must be near to it.
    """
    angles = pose_errors(goal.transform(context.world, context.start.position), goal.poses, goal.axes)[1]
    if angles.min() >= goal.orientation_tolerance:
        whose = "the goal's" if len(angles) == 1 else "the nearest in any_of"
        raise InvalidInput(
            f"the orientation of '{goal.frame}' cannot be kept: at the start it is {angles.min():.3g} rad from "
            f"{whose}, and orientation_tolerance is {goal.orientation_tolerance:g}"
        )
    if len(order := angles.argsort(kind="stable")) == 1:
        return order
    apart = pose_errors(goal.poses[order[0]], goal.poses[order], goal.axes)[1]
    return np.asarray(order[apart <= GOALS.same_orientation * goal.orientation_tolerance])


def tilt_cone(context: PlanningContext, goal: PoseSetConstraint, max_tilt: float) -> tuple[IntArray, AxisCone]:
    """Return the choices that `max_tilt` leaves, and a cone in which the z axis is that near to each one's.

    If the choices differ in that axis, or leave it free, the cone is a narrower one around the start's.
    """
    T_base_start = goal.transform(context.world, context.start.position)
    kept, middle, angle = np.arange(len(goal.poses)), T_base_start[:3, 2], max_tilt / 2
    if goal.axes > 2:
        tilts = pose_errors(T_base_start, goal.poses, 4)[1]
        if tilts.min() > max_tilt:
            whose = "the goal's" if len(tilts) == 1 else "the nearest in any_of"
            raise InvalidInput(
                f"at the start, the z axis of '{goal.frame}' is {tilts.min():.3g} rad from {whose}, "
                f"and max_tilt is {max_tilt:g}"
            )
        nearest, is_near = goal.poses[tilts.argmin()], tilts <= GOALS.mixed_tilt * max_tilt
        is_alike = pose_errors(nearest, goal.poses, 4)[1] <= GOALS.same_orientation * max_tilt
        if (is_near & ~is_alike).any():
            kept, angle = kept[is_near], max_tilt - tilts[is_near].max()
        else:
            kept, middle, angle = kept[is_alike], nearest[:3, 2], max_tilt
    return kept, AxisCone(goal.frame, middle, min(angle, np.pi), T_base_start[:3, 2], goal.base)


def path_tasks(context: PlanningContext, goal: PoseGoal, target: PoseGoalConstraint) -> list[Task]:
    """Return the constraints of `straight_line`, `keep_orientation`, a Cartesian path and the tool's limits."""
    tasks = []
    if goal.straight_line:
        tasks.append(_straight_line(target, target.transform(context.world, context.start.position)[:3, 3]))
    if goal.keep_orientation:
        tasks.append(_keep_orientation(target, target.transform(context.world, context.start.position)[:3, :3]))
    if (goal.cartesian or goal.through) and (path := _cartesian(context, goal, target)).cartesian_path.length:
        tasks.append(Task(path, mode=Mode.EQUALITY, name="tool_path"))
    if goal.tool_speed is not None:
        tasks.append(_tool_speed(context, goal, target, goal.tool_speed))
    if goal.tool_acceleration is not None:
        tasks.append(rate_task(FrameAcceleration(goal.frame, goal.tool_acceleration, target.base), "tool_acceleration"))
    return tasks


class SegmentError(TaskMap):
    """A map that exists only in compiled form. The validator proves a linear segment without it."""

    def __init__(self, form: AffinePoseMap) -> None:
        self.form = form

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        return reader_of(self, engine)(np.array(q, dtype=float, order="C"))


FORMS[SegmentError] = lambda each: each.form


def _off_segment(segment: LinearSegmentConstraint, T_base_end: Array, outward: Array) -> SegmentError:
    """How far a frame is behind the pose `T_base_end`, beside the ray from it (2), and turned from it (3).

    All are in metres: a turn counts by the ratio of the segment's tolerances.
    """
    table, lever = blank_table(6), 0.5 * segment.position_tolerance / segment.orientation_tolerance
    table[:3], table[0, -1] = offsets_table(T_base_end[:3, 3], axes_around(outward)), np.inf
    # Twice the sine of the turn is the sum of each wanted axis crossed with the frame's.
    table[3:, AXES] = -lever * turned(np.eye(3), T_base_end[:3, :3].T).transpose(1, 0, 2).reshape(3, 9)
    return SegmentError(AffinePoseMap(segment.frame, segment.base, table))


def segment_tasks(segment: LinearSegmentConstraint, T_base_end: Array, count: int, steps: int) -> list[Task]:
    """Return the constraints that make the first or the last `count` of `steps` a linear segment.

    The optimizer chooses how fast that is entered or left.
    """
    edge, middle = ((steps - at if segment.arrives else at) / steps for at in (count, count - 0.5))
    outward = segment.outward(T_base_end[:3, :3])
    off, point = _off_segment(segment, T_base_end, outward), T_base_end[:3, 3] + segment.distance * outward
    shortfall = SegmentError(AffinePoseMap(segment.frame, segment.base, offsets_table(point, -outward[None])))
    parts = (
        (off, Mode.EQUALITY, (edge, 1.0) if segment.arrives else (0.0, edge), ""),
        # A spline that is constrained only at its steps swings between the last two before it bends away.
        (off, Mode.EQUALITY, (middle, middle), " (bend)"),
        (shortfall, Mode.INEQUALITY, (edge, edge), " (distance)"),
    )
    tolerance = segment.position_tolerance / np.sqrt(3)
    tasks = [
        Task(task_map, mode=mode, window=window, tolerance=tolerance, name=segment.name + part)
        for task_map, mode, window, part in parts
    ]
    if segment.speed < np.inf:
        tasks.append(replace(rate_task(segment.speed_limit, f"{segment.name} (speed)"), window=parts[0][2]))
    return tasks
