"""Turning a request's goal into a configuration or a pose in the root frame, and its path constraints into tasks."""

import numpy as np

from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, Status, unknown
from komo_ros.description.pose import Pose
from komo_ros.motion.frame_maps import Axis, Line, Orientation, Position
from komo_ros.motion.task import Task
from komo_ros.optim.problem import Mode
from komo_ros.planning.job import Job, PoseTarget, require_free, require_within, split_values
from komo_ros.planning.request import Goal, JointGoal, JointValues, NamedGoal, PoseGoal

SINGLE_AXES = {1: 0, 2: 1, 4: 2}  # any two aligned axes align the third
_ROUNDING = 1e-5  # a goal this far past a limit was meant to be on it


def _named_state(job: Job, name: str) -> dict[str, float]:
    """Return the state of that name whose joints are most nearly the planned ones."""
    planned = set(job.world.joint_names)
    states = [
        (key, state)
        for group in job.world.robot.states.values()
        for key, state in group.items()
        if planned & set(state)
    ]
    matches = [state for key, state in states if key == name]
    if not matches:
        raise InvalidInput(unknown("named state", name, {key for key, _ in states}))
    best = min(matches, key=lambda state: len(planned ^ set(state)))
    return {joint: value for joint, value in best.items() if joint in planned}


def _joint_goal(job: Job, values: JointValues) -> Array:
    world, start = job.world, job.start.position
    if isinstance(values, dict) and not values:
        raise InvalidInput("the goal names no joint")
    goal, held = split_values(world.kinematics, values, "the goal", start)
    for name, value in held.items():
        if abs(value - world.skeleton.held[name]) > _ROUNDING:
            raise InvalidInput(f"the goal moves '{name}', which is not in the planned group")
    for joint in world.robot.joints:
        if isinstance(values, dict) and joint.mimic and joint.name in values and joint.mimic.source not in values:
            raise InvalidInput(
                f"the goal moves '{joint.name}', which mimics '{joint.mimic.source}'; give that joint instead"
            )
    turns = world.skeleton.periodic & np.isinf(world.limits.lower) & np.isinf(world.limits.upper)
    goal = goal - turns * 2 * np.pi * np.round((goal - start) / (2 * np.pi))
    moved = goal != start
    require_within(
        world.kinematics,
        np.where(moved, goal, np.clip(goal, world.limits.lower, world.limits.upper)),
        _ROUNDING,
        Status.GOAL_OUT_OF_LIMITS,
        "the goal",
    )
    goal = np.where(moved, np.clip(goal, world.limits.lower, world.limits.upper), start)
    require_free(world, goal, Status.GOAL_IN_COLLISION, "the goal")
    return goal


def pose_error(job: Job, target: PoseTarget, q: Array) -> tuple[float, float]:
    """Return the metres and radians by which a configuration misses a target."""
    T, wanted = job.world.transform(target.frame, q), target.T_root_target
    chords = np.linalg.norm(T[:3] - wanted[:3], axis=0)
    chord = chords[SINGLE_AXES[target.axes]] if target.axes in SINGLE_AXES else np.linalg.norm(chords[:3]) / np.sqrt(2)
    return float(chords[3]), float(2 * np.arcsin(min(chord / 2, 1.0))) if target.axes else 0.0


def _path_tasks(job: Job, goal: PoseGoal, target: PoseTarget) -> list[Task]:
    tasks, parameters = list[Task](), job.parameters
    if not (goal.straight_line or goal.keep_orientation):
        return tasks
    T_root_start = job.world.transform(goal.frame, job.start.position)
    if goal.straight_line:
        here, way = T_root_start[:3, 3], target.T_root_target[:3, 3] - T_root_start[:3, 3]
        on_spot = np.linalg.norm(way) < 0.1 * parameters.position_tolerance
        line = Position(goal.frame) if on_spot else Line(goal.frame, point=here.tolist(), direction=way.tolist())
        tolerance = parameters.position_tolerance / np.sqrt(3)
        tasks.append(
            Task(line, mode=Mode.EQUALITY, target=here if on_spot else None, tolerance=tolerance, name="straight_line")
        )
    if goal.keep_orientation:
        if (angle := pose_error(job, target, job.start.position)[1]) > parameters.orientation_tolerance / 2:
            raise InvalidInput(
                f"the orientation of '{goal.frame}' cannot be kept: at the start it is {angle:.3g} rad from the goal's"
            )
        kept, tolerance = (
            target.T_root_target if goal.align_axes else T_root_start,
            parameters.orientation_tolerance / np.sqrt(3),
        )
        if (axis := SINGLE_AXES.get(goal.align_axes)) is not None:
            held: Axis | Orientation = Axis(goal.frame, axis=np.eye(3)[axis].tolist())
            value = kept[:3, axis].tolist()
        else:
            held, value, tolerance = Orientation(goal.frame), Pose.from_matrix(kept).orientation, tolerance / 2
        tasks.append(Task(held, mode=Mode.EQUALITY, target=value, tolerance=tolerance, name="keep_orientation"))
    return tasks


def set_goal(job: Job, goal: Goal | None) -> None:
    """Put the goal, and the tasks that it brings, into the job."""
    if isinstance(goal, NamedGoal):
        job.goal = _joint_goal(job, _named_state(job, checks.text(goal.name, "the named goal")))
    elif isinstance(goal, JointGoal):
        job.goal = _joint_goal(job, goal.joints)
    elif goal is not None:
        job.world.skeleton.mount(goal.frame)
        T = goal.pose.matrix
        if goal.relative_to is not None:
            T = job.world.transform(goal.relative_to, job.start.position) @ T
        job.goal = PoseTarget(goal.frame, T, goal.align_axes)
        constraints = _path_tasks(job, goal, job.goal)
        job.tasks, job.path_constraints = job.tasks + constraints, len(constraints)
        if goal.keep_orientation and not goal.align_axes:
            T[:3, :3] = job.world.transform(goal.frame, job.start.position)[:3, :3]
            job.goal = PoseTarget(goal.frame, T, 7)
    elif not job.tasks:
        raise InvalidInput("the request has neither a goal nor a task")
