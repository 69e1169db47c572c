"""Goals that are a pose of a frame or any of several, and `resolve`, which tells the kinds of goal apart."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from komo_ros.common import checks
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput, Status, unknown
from komo_ros.common.numerics import Mode
from komo_ros.jit.interrupt import Interruptible
from komo_ros.planning.base.context import SLACK, JointOutOfLimits, PlanningContext
from komo_ros.planning.base.request import JointGoal, NamedGoal, PoseGoal, Request, axis_bits
from komo_ros.planning.goals.goal import (
    KnownGoalStates,
    ReferenceFrame,
    ResolvedGoal,
    named_state,
    reference_frame,
    require_workpiece,
    resolve_joint_goal,
    with_locked,
)
from komo_ros.planning.goals.path_tasks import in_base, keepable, min_speed, path_tasks, tilt_cone
from komo_ros.planning.goals.pose_ik import tight_tolerances
from komo_ros.planning.goals.sampler import GoalState, IkGoalSampler, Preferences
from komo_ros.planning.goals.through import ThroughPoses
from komo_ros.planning.tuning import GOALS
from komo_ros.tasks.frame_maps import Axis, Position, ToolPose
from komo_ros.tasks.joint_maps import Bounds, JointState
from komo_ros.tasks.task import Task
from komo_ros.timing.limits import FrameLimits
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.path_checks import LinearSegmentConstraint, TiltConstraint
from komo_ros.validation.requirements import POSTURE_RANGE, PathConstraint, PoseSetConstraint, PostureConstraint

END = (1.0, 1.0)  # the window of a task on the last configuration


@dataclass(frozen=True, eq=False)
class ResolvedPoseGoal(ResolvedGoal):
    """Poses in the workpiece or in the root frame, and the constraints on the way to them."""

    choices: PoseSetConstraint
    path_tasks: tuple[Task, ...]
    depart: LinearSegmentConstraint | None = None
    approach: LinearSegmentConstraint | None = None
    numbers: tuple[int, ...] = ()  # of the choices in the goal's `any_of`, if it has that
    turn: float = 1.0  # the share of the orientation's tolerance that may widen the goal
    reference: ReferenceFrame | None = None
    constraints: tuple[PathConstraint, ...] = ()
    preferences: Preferences | None = None
    through: ThroughPoses | None = None
    end: GoalState | None = None  # the one state to end at, once that is decided
    frame_limits: tuple[FrameLimits, ...] = ()

    def __post_init__(self) -> None:
        vars(self)["target"] = self.choices.one(0) if len(self.choices.poses) == 1 else self.choices

    @functools.cached_property
    def segments(self) -> Sequence[LinearSegmentConstraint]:  # type: ignore[override]
        """Its depart and approach, which the validator must see."""
        return [segment for segment in (self.depart, self.approach) if segment is not None]

    def ending_at(self, end: GoalState) -> "ResolvedPoseGoal":
        """Return the same goal, to be reached at exactly one of the states that `ik_sampler` lists."""
        return replace(self, end=end)

    def end_tasks(self, context: PlanningContext, has_tasks: bool) -> list[Task] | None:
        """They depend on where an initial guess ends, so `tasks_at` gives them."""
        exact = context.parameters.position_precision < 0 and context.parameters.alignment_precision < 0
        return None if self.end is not None or (exact and not has_tasks) else []

    def tasks_at(self, context: PlanningContext, q: Array) -> list[Task]:
        """Return the tasks that hold the frame where a solution `q` has it. A cost pulls to the goal itself."""
        weights = context.parameters.position_precision, context.parameters.alignment_precision
        frame, T_base_goal, axes, _, _, base = self.choices.one(self.choices.nearest(context.world, q))
        T_base_reached, (metres, radians) = self.choices.transform(context.world, q), tight_tolerances(context)
        if self.approach is not None:
            weights, axes = (-1.0, -1.0), 7
            metres, radians = GOALS.segment_play * metres, GOALS.segment_play * radians
        T_position, T_axes = (T_base_reached if weight < 0 else T_base_goal for weight in weights)
        tasks = [_end_task(Position(frame, relative_to=base), T_position[:3, 3], weights[0], metres, "goal_position")]
        for axis in (axis for axis in range(3) if axes >> axis & 1):
            along = Axis(frame, axis=np.eye(3)[axis].tolist(), relative_to=base)
            tasks.append(_end_task(along, T_axes[:3, axis], weights[1], radians, f"goal_axis_{'xyz'[axis]}"))
        if _past_limits(context):
            limits, precision = context.world.limits, GOALS.limit_precision
            inside = Bounds(limits.lower + GOALS.limit_inset, limits.upper - GOALS.limit_inset)
            tasks.append(Task(inside, mode=Mode.INEQUALITY, window=END, precision=precision, name="goal_limits"))
        if self.preferences and (posture := self.preferences.posture):
            joints = JointState(joints=[context.world.joint_names[j] for j in posture.joints])
            near = posture.values[None]
            tasks.append(Task(joints, window=END, precision=GOALS.posture_precision, target=near, name="posture"))
        if self.reference and self.reference.locked.any():
            still = self.reference.task(context)
            tasks.append(replace(still, window=END, precision=3 * SLACK / context.tolerance_of(still)))
        return tasks

    def ik_sampler(self, context: PlanningContext, hint: Array | None = None) -> IkGoalSampler:
        """Return the search for states that reach the goal, and have a free approach."""
        context = with_locked(context, self.reference.locked) if self.reference else context
        return IkGoalSampler(context, self.choices, hint, self.approach, self.turn, self.preferences)

    def quickest_state(self, context: PlanningContext) -> Array:
        """Return a free state at the goal that is quick to reach."""
        with Interruptible(context.clock.check):
            return self.ik_sampler(context).quickest()

    def ends(self, context: PlanningContext, hint: Array | None) -> IkGoalSampler | KnownGoalStates:
        return self.ik_sampler(context, hint) if self.end is None else KnownGoalStates(self.end.q[None])

    def is_reached(self, context: PlanningContext) -> bool:
        start = context.start.position
        if self.end is not None:
            return np.array_equal(self.end.q, start)
        target = self.choices.one(self.choices.nearest(context.world, start))
        here = target.transform(context.world, start)[:3, 3].tolist()
        if math.dist(here, target.T_base_target[:3, 3].tolist()) > GOALS.reached_position:
            return False
        metres, radians = target.error(context.world, start)
        near = metres <= min(0.1 * self.choices.position_tolerance, GOALS.reached_position)
        aligned = radians <= min(0.1 * self.choices.orientation_tolerance, GOALS.reached_angle)
        return near and aligned and not _past_limits(context) and self._is_preferred(context)

    def _is_preferred(self, context: PlanningContext) -> bool:
        """Return whether the start is within the posture, and at a pose that no other outscores."""
        if self.preferences is None:
            return True
        (posture, penalties), start = self.preferences, context.start.position
        is_best = not penalties[self.choices.nearest(context.world, start)]
        return is_best and (posture is None or posture.distances(start).max() <= POSTURE_RANGE)

    def chosen(self, context: PlanningContext, q: Array) -> int | None:
        return self.numbers[self.choices.nearest(context.world, q)] if self.numbers else None

    def through_times(self, context: PlanningContext, trajectory: Trajectory) -> tuple[float, ...]:
        return self.through.times(context.world, trajectory) if self.through else ()

    def penalty(self, context: PlanningContext, q: Array) -> float:
        if self.preferences is None:
            return 0.0
        return float(self.preferences.seconds(q[None], np.array([self.choices.nearest(context.world, q)]))[0])


def _past_limits(context: PlanningContext) -> bool:
    limits, start = context.world.limits, context.start.position
    return bool(np.maximum(limits.lower - start, start - limits.upper).max() > context.parameters.start_tolerance)


def _end_task(task_map: Position | Axis, target: Array, weight: float, tolerance: float, name: str) -> Task:
    mode, precision = (Mode.EQUALITY, 3 * SLACK / tolerance) if weight < 0 else (Mode.COST, math.sqrt(weight))
    return Task(task_map, mode=mode, window=END, precision=precision, target=target, name=name)


def _segment(context: PlanningContext, goal: PoseGoal, arrives: bool) -> LinearSegmentConstraint | None:
    if (given := goal.approach if arrives else goal.depart) is None:
        return None
    direction, in_frame_axes = np.array(given.direction), given.axes == "frame"
    limits = *tight_tolerances(context), given.speed or np.inf
    segment = LinearSegmentConstraint(
        goal.frame, direction, given.distance, in_frame_axes, arrives, *limits, goal.workpiece
    )
    if goal.straight_line:
        raise InvalidInput(f"{segment.name} cannot be combined with straight_line, which fixes the whole way")
    if context.start.moving and not arrives:
        raise InvalidInput("depart needs a start at rest")
    return segment


def _posture(context: PlanningContext, given: Mapping[str, float]) -> PostureConstraint:
    names, limits = context.world.joint_names, context.world.limits
    for name, value in given.items():
        if name not in names:
            raise InvalidInput(f"the posture names an {unknown('planned joint', name, names)}")
        lower, upper = limits.lower[names.index(name)], limits.upper[names.index(name)]
        if not lower - POSTURE_RANGE < value < upper + POSTURE_RANGE:
            where = f"{value:.6g}, more than {POSTURE_RANGE:g} outside its limits [{lower:.6g}, {upper:.6g}]"
            raise JointOutOfLimits(Status.GOAL_OUT_OF_LIMITS, f"the posture has '{name}' at {where}", name)
    return PostureConstraint(np.array([names.index(name) for name in given]), np.array(list(given.values())))


def _preferences(context: PlanningContext, goal: PoseGoal, numbers: IntArray) -> Preferences | None:
    """Return what ranks the states at the poses that have these numbers, if anything but the time does."""
    if not (goal.posture or goal.scores):
        return None
    scores = np.array(goal.scores)[numbers] if goal.scores else np.zeros(len(numbers))
    penalties = context.parameters.score_weight * (scores.max() - scores)
    return Preferences(_posture(context, goal.posture) if goal.posture else None, penalties)


def _through(context: PlanningContext, goal: PoseGoal) -> ThroughPoses:
    tool = ToolPose(goal.frame, axis_bits(goal.align_axes), goal.workpiece)
    return ThroughPoses(tool, in_base(context, goal, goal.through), tight_tolerances(context)[0])


def resolve_pose_goal(context: PlanningContext, goal: PoseGoal, has_tasks: bool = False) -> ResolvedPoseGoal:
    """Put the poses into the root frame, unless they are in a workpiece, and turn the path constraints into tasks.

    A request's own tasks may need the joints that move `relative_to`, so only a Cartesian path then locks them.
    """
    world, start, parameters = context.world, context.start.position, context.parameters
    world.kinematic_tree.placement(goal.frame)
    require_workpiece(context, goal)
    poses = in_base(context, goal, goal.any_of or [goal.pose])
    if goal.straight_line and len(poses) > 1:
        raise InvalidInput("any_of cannot be combined with straight_line, which needs one pose to run to")
    tolerances, numbers = (parameters.position_tolerance, parameters.orientation_tolerance), np.arange(len(poses))
    target = PoseSetConstraint(goal.frame, poses, axis_bits(goal.align_axes), *tolerances, goal.workpiece)
    if goal.keep_orientation and not goal.align_axes:
        poses[:, :3, :3] = target.transform(world, start)[:3, :3]
        target = target._replace(axes=7)
    elif goal.keep_orientation:
        numbers = keepable(context, target)
        target = target._replace(poses=poses[numbers])
    tasks, constraints, is_cartesian = list[Task](), list[PathConstraint](), bool(goal.cartesian or goal.through)
    turn = GOALS.kept_turn if goal.keep_orientation else 1.0
    if goal.max_tilt is not None and goal.max_tilt < np.pi:
        kept, cone = tilt_cone(context, target, goal.max_tilt)
        numbers, target = numbers[kept], target._replace(poses=target.poses[kept])
        turn = min(turn, GOALS.tilt_turn * goal.max_tilt / parameters.orientation_tolerance)
        constraints.append(TiltConstraint(goal.frame, goal.max_tilt, goal.workpiece))
        if not (is_cartesian and target.axes > 2):  # or else the path prescribes the axis
            tasks.append(cone.task((0.0, 1.0)))
    tasks += path_tasks(context, goal, target.one(0))
    if goal.min_tool_speed is not None:
        constraints.append(min_speed(context, goal, goal.min_tool_speed))
    if (preferences := _preferences(context, goal, numbers)) and preferences.posture:
        constraints.append(preferences.posture)
    reference = reference_frame(context, goal, may_lock=is_cartesian or not has_tasks)
    if is_cartesian and reference and reference.locked.any():
        tasks.append(reference.task(context))
    return ResolvedPoseGoal(
        target,
        tuple(tasks),
        _segment(context, goal, arrives=False),
        _segment(context, goal, arrives=True),
        tuple(numbers.tolist()) if goal.any_of else (),
        turn,
        reference,
        tuple(constraints),
        preferences,
        _through(context, goal) if goal.through else None,
    )


def resolve(context: PlanningContext, request: Request) -> ResolvedGoal:
    """Return where a request goes, or say why it cannot."""
    match request.goal:
        case NamedGoal(name):
            return resolve_joint_goal(context, named_state(context, checks.text(name, "the named goal")))
        case JointGoal(joints):
            return resolve_joint_goal(context, joints)
        case PoseGoal() as goal:
            return resolve_pose_goal(context, goal, bool(request.tasks))
    if not request.tasks:
        raise InvalidInput("the request has neither a goal nor a task")
    return ResolvedGoal()
