"""Classic problems of robotics, each posed as a KOMO `MotionProblem` (Toussaint 2014).

All but `replan` return a local optimum that nothing has validated. Only a `Planner`'s result is fit for a robot.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.problem import MotionProblem, MotionSolution
from komo_ros.planning.base.request import Request, Result
from komo_ros.planning.planner import Planner
from komo_ros.tasks.joint_maps import JointLimits, JointState, Time
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import ability
from komo_ros.trajectory.trajectory import Trajectory

__all__ = [
    "end_pose",
    "gaussian_process",
    "inverse_kinematics",
    "minimum_jerk",
    "minimum_time",
    "multi_pose",
    "operational_space_control",
    "replan",
]


def inverse_kinematics(
    engine: KinematicEngine, start: ArrayLike, tasks: Sequence[Task], *, stay: float = 0.01
) -> MotionSolution:
    """Find one configuration that meets `tasks`, as a first-order problem of one step.

    `stay` is the precision, per radian, that keeps the solution near `start`.
    """
    return multi_pose(engine, start, [tasks], stay=stay)


def operational_space_control(
    engine: KinematicEngine,
    position: ArrayLike,
    velocity: ArrayLike,
    tasks: Sequence[Task],
    period: float,
    *,
    effort: float = 1e-3,
) -> Array:
    """Return the joint accelerations that serve `tasks` over the next `period` seconds.

    This is a second-order problem of one step. A task of order 2 asks for an acceleration of its map. `effort` is the
    precision that keeps accelerations small.
    """
    now, rate = checks.array(position, "the position"), checks.array(velocity, "the velocity")
    damping = Task(JointState(), order=2, precision=effort, name="acceleration")
    coasting = now + period * rate
    solution = MotionProblem(engine, [damping, *tasks], [now - period * rate, now], 1, period).solve(coasting)
    return np.asarray((solution.path[0] - coasting) / period**2)


def end_pose(engine: KinematicEngine, start: ArrayLike, tasks: Sequence[Task], *, stay: float = 0.01) -> MotionSolution:
    """Find only the last configuration of a motion problem: the tasks of order zero that reach its end.

    It makes a good first guess for the whole motion. No task may have a target or a precision for each step.
    """
    return inverse_kinematics(
        engine, start, [task for task in tasks if task.order == 0 and task.window[1] == 1], stay=stay
    )


def multi_pose(
    engine: KinematicEngine, start: ArrayLike, poses: Sequence[Sequence[Task]], *, stay: float = 0.01
) -> MotionSolution:
    """Find a configuration for each list of tasks, all together, so that each is near the one before."""
    tasks = [Task(JointState(), order=1, precision=stay, name="distance")]
    for number, at_pose in enumerate(poses, 1):
        tasks += [replace(task, window=(number / len(poses),) * 2) for task in at_pose]
    return MotionProblem(engine, tasks, start, len(poses), len(poses)).solve()


def minimum_jerk(
    engine: KinematicEngine, start: ArrayLike, goal: ArrayLike, steps: int, duration: float = 1.0
) -> MotionSolution:
    """Find the path of least jerk from rest at `start` to rest at `goal`, as a third-order problem."""
    steps, duration = checks.integer(steps, "steps", 1, sizes.STEPS), checks.positive(duration, "the duration")
    jerk = Task(JointState(), order=3, precision=duration**2.5 * (duration / steps) ** 0.5, name="jerk")
    return MotionProblem(engine, [jerk], start, steps, duration, postfix=np.tile(goal, (3, 1))).solve()


def gaussian_process(
    engine: KinematicEngine, start: ArrayLike, tasks: Sequence[Task], covariance: ArrayLike, duration: float = 1.0
) -> MotionSolution:
    """Find the likeliest path under a zero-mean Gaussian-process prior, with `tasks` as the observations.

    `covariance` is (steps, steps). The problem's kernel is its inverse. For a Markov prior that is banded, so the time
    is linear in the steps.
    """
    matrix = np.atleast_2d(checks.array(covariance, "the covariance"))
    sizes.require_at_most(len(matrix), sizes.STEPS, "steps")
    kernel = np.linalg.pinv(matrix)
    kernel[np.abs(kernel) < 1e-10 * np.abs(kernel).max()] = 0  # rounding would fill the band
    return MotionProblem(engine, tasks, start, len(kernel), duration, kernel=kernel).solve()


def minimum_time(
    engine: KinematicEngine, start: ArrayLike, goal: ArrayLike, steps: int, tasks: Sequence[Task] = ()
) -> MotionSolution:
    """Find the quickest motion from rest to rest within the engine's limits. The duration is one more variable."""
    steps = checks.integer(steps, "steps", 2, sizes.STEPS)
    line = np.linspace(checks.array(start, "the start"), checks.array(goal, "the goal"), steps + 1)
    limits = ability(engine, "limits", JointLimits())
    guess = max(float(limits.time_bound(line[-1] - line[0])), 1e-3)
    stiffness = (steps / guess) ** 2 / limits.acceleration  # on a par with the acceleration limits
    own = [
        Task(Time(), window=(1, 1), precision=steps**0.5 / guess, name="duration"),
        Task(JointState(), order=1, precision=0.01 / limits.velocity[None], name="path_length"),
        Task(
            JointState(),
            mode="equality",
            window=(1 - 1.5 / steps, 1),
            target=line[-1:],
            precision=stiffness[None],
            name="goal",
        ),
        *(Task(JointLimits(), mode="inequality", order=order, name=f"limits_{order}") for order in range(4)),
    ]
    return MotionProblem(engine, [*own, *tasks], start, steps, guess, optimize_duration=True).solve(line[1:])


def replan(planner: Planner, request: Request, running: Trajectory, time: float) -> Result:
    """Plan `request` anew from where `running` is at `time`, at its speed there, with its remainder as the warm start.

    Joints outside the group keep the values of the request's start.
    """
    position, velocity, acceleration = (
        dict(zip(running.joint_names, running.sample(time, order).tolist(), strict=True)) for order in range(3)
    )
    start = {**request.start, **position} if isinstance(request.start, dict) else position
    return planner.plan(
        replace(request, start=start, start_velocity=velocity, start_acceleration=acceleration, initial=running)
    )
