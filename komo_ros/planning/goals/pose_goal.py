"""Goals that are a pose of a frame, or any of several."""

import math
from dataclasses import dataclass, replace

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.residuals import Mode
from komo_ros.motion.frame_maps import Axis, Position
from komo_ros.motion.joint_maps import Bounds
from komo_ros.motion.task import Task
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.goals.destination import Destination, KnownEnds
from komo_ros.planning.goals.goal_set import End, GoalSet
from komo_ros.planning.goals.inverse import tight_tolerances
from komo_ros.planning.goals.path_tasks import keepable, path_tasks
from komo_ros.planning.goals.reference_frame import ReferenceFrame, reference_frame, with_locked
from komo_ros.planning.job import SLACK, Job
from komo_ros.safety.stretch import Stretch
from komo_ros.safety.targets import PoseChoices, PoseTarget

_END = (1.0, 1.0)
_SAME_PLACE = 1e-4  # metres
_HELD = 0.25  # share of a stretch's tolerances by which the optimizer may move the pose that it is measured from
_KEPT_TURN = 0.5  # share of the tolerance that a widened goal may use of an orientation that is kept
_PER_RADIAN, _INSIDE = 1e3, 1e-4  # of the limits at the end, and how far inside them it aims


@dataclass(frozen=True, eq=False)
class PoseDestination:
    """Poses in the root frame, and the constraints on the way to them."""

    choices: PoseChoices
    path_tasks: tuple[Task, ...]
    depart: Stretch | None = None
    approach: Stretch | None = None
    numbers: tuple[int, ...] = ()  # of the choices in the goal's `any_of`, if it has that
    turn: float = 1.0  # the share of the orientation's tolerance that may widen the goal
    reference: ReferenceFrame | None = None
    end: End | None = None  # the one state to end at, once that is decided

    @property
    def target(self) -> PoseTarget | PoseChoices:
        return self.choices.one(0) if len(self.choices.poses) == 1 else self.choices

    @property
    def stretches(self) -> list[Stretch]:
        """Those that the validator must see."""
        return [stretch for stretch in (self.depart, self.approach) if stretch is not None]

    def ending_at(self, end: End) -> "PoseDestination":
        """Return the same goal, to be reached at exactly one of the states that `goal_set` lists."""
        return replace(self, end=end)

    def end_tasks(self, job: Job, has_tasks: bool) -> list[Task] | None:
        """They depend on where a seed ends, so `tasks_at` gives them."""
        exact = job.parameters.position_precision < 0 and job.parameters.alignment_precision < 0
        return None if self.end is not None or (exact and not has_tasks) else []

    def tasks_at(self, job: Job, q: Array) -> list[Task]:
        """Return the tasks that hold the frame where a solution `q` has it. A cost pulls to the goal itself."""
        weights = job.parameters.position_precision, job.parameters.alignment_precision
        frame, T_root_goal, axes, _, _ = self.choices.one(self.choices.nearest(job.world, q))
        T_root_reached, (metres, radians) = job.world.transform(frame, q), tight_tolerances(job)
        if self.approach is not None:
            weights, axes, metres, radians = (-1.0, -1.0), 7, _HELD * metres, _HELD * radians
        place, turn = (T_root_reached if weight < 0 else T_root_goal for weight in weights)
        tasks = [_end_task(Position(frame), place[:3, 3], weights[0], metres, "goal_position")]
        for axis in (axis for axis in range(3) if axes >> axis & 1):
            along = Axis(frame, axis=np.eye(3)[axis].tolist())
            tasks.append(_end_task(along, turn[:3, axis], weights[1], radians, f"goal_axis_{'xyz'[axis]}"))
        if _past_limits(job):
            inside = Bounds(job.world.limits.lower + _INSIDE, job.world.limits.upper - _INSIDE)
            tasks.append(Task(inside, mode=Mode.INEQUALITY, window=_END, precision=_PER_RADIAN, name="goal_limits"))
        if self.reference and self.reference.locked.any():
            still = self.reference.task(job)
            tasks.append(replace(still, window=_END, precision=3 * SLACK / job.tolerance_of(still)))
        return tasks

    def goal_set(self, job: Job, hint: Array | None = None) -> GoalSet:
        """Return the search for states that reach the goal, and have a free approach."""
        job = with_locked(job, self.reference.locked) if self.reference else job
        return GoalSet(job, self.choices, hint, self.approach, self.turn)

    def ends(self, job: Job, hint: Array | None) -> GoalSet | KnownEnds:
        return self.goal_set(job, hint) if self.end is None else KnownEnds(self.end.q[None])

    def is_reached(self, job: Job) -> bool:
        start = job.start.position
        if self.end is not None:
            return np.array_equal(self.end.q, start)
        target = self.choices.one(self.choices.nearest(job.world, start))
        here = job.world.transform(target.frame, start)[:3, 3].tolist()
        if math.dist(here, target.T_root_target[:3, 3].tolist()) > _SAME_PLACE:
            return False
        metres, radians = target.error(job.world, start)
        near = metres <= min(0.1 * self.choices.position_tolerance, _SAME_PLACE)
        return near and radians <= min(0.1 * self.choices.orientation_tolerance, 1e-3) and not _past_limits(job)

    def least_time(self, job: Job) -> float:
        return 0.0


def chosen(job: Job, goal: Destination, q: Array) -> int | None:
    """Return which pose of a goal's `any_of` a configuration is at, or None if it has no such list."""
    if isinstance(goal, PoseDestination) and goal.numbers:
        return goal.numbers[goal.choices.nearest(job.world, q)]
    return None


def _past_limits(job: Job) -> bool:
    limits, start = job.world.limits, job.start.position
    return bool(np.maximum(limits.lower - start, start - limits.upper).max() > job.parameters.start_tolerance)


def _end_task(task_map: Position | Axis, target: Array, weight: float, tolerance: float, name: str) -> Task:
    mode, precision = (Mode.EQUALITY, 3 * SLACK / tolerance) if weight < 0 else (Mode.COST, math.sqrt(weight))
    return Task(task_map, mode=mode, window=_END, precision=precision, target=target, name=name)


def _stretch(job: Job, goal: PoseGoal, arrives: bool) -> Stretch | None:
    if (given := goal.approach if arrives else goal.depart) is None:
        return None
    direction, in_frame_axes = np.array(given.direction), given.axes == "frame"
    stretch = Stretch(goal.frame, direction, given.distance, in_frame_axes, arrives, *tight_tolerances(job))
    if goal.straight_line:
        raise InvalidInput(f"{stretch.name} cannot be combined with straight_line, which fixes the whole way")
    if job.start.moving and not arrives:
        raise InvalidInput("depart needs a start at rest")
    return stretch


def pose_destination(job: Job, goal: PoseGoal, has_tasks: bool = False) -> PoseDestination:
    """Put the poses into the root frame, and turn the path constraints into tasks.

    A request's own tasks may need the joints that move `relative_to`, so only a Cartesian path then locks them.
    """
    world, start, parameters = job.world, job.start.position, job.parameters
    world.skeleton.mount(goal.frame)
    poses = np.array([pose.matrix for pose in goal.any_of or [goal.pose]])
    if goal.relative_to is not None:
        poses = world.transform(goal.relative_to, start) @ poses
    if goal.straight_line and len(poses) > 1:
        raise InvalidInput("any_of cannot be combined with straight_line, which needs one pose to run to")
    tolerances, numbers = (parameters.position_tolerance, parameters.orientation_tolerance), np.arange(len(poses))
    target = PoseChoices(goal.frame, poses, goal.align_axes, *tolerances)
    if goal.keep_orientation and not goal.align_axes:
        poses[:, :3, :3] = world.transform(goal.frame, start)[:3, :3]
        target = target._replace(axes=7)
    elif goal.keep_orientation:
        numbers = keepable(job, target)
        target = target._replace(poses=poses[numbers])
    tasks, is_cartesian = path_tasks(job, goal, target.one(0)), bool(goal.cartesian or goal.through)
    reference = reference_frame(job, goal, may_lock=is_cartesian or not has_tasks)
    if is_cartesian and reference and reference.locked.any():
        tasks.append(reference.task(job))
    return PoseDestination(
        target,
        tuple(tasks),
        _stretch(job, goal, arrives=False),
        _stretch(job, goal, arrives=True),
        tuple(numbers.tolist()) if goal.any_of else (),
        _KEPT_TURN if goal.keep_orientation else 1.0,
        reference,
    )
