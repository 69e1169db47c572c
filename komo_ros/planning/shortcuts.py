"""Answers that need no search: the robot is there already, or no motion can do what is asked."""

import numpy as np

from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.motion.spline import FEWEST_STEPS
from komo_ros.planning.job import Job
from komo_ros.planning.outcome import succeeded
from komo_ros.planning.problem import Problem
from komo_ros.planning.request import Result
from komo_ros.planning.timing import SHORTEST_STEP
from komo_ros.safety.trajectory import Trajectory
from komo_ros.safety.validator import Valid, validate

_STANDING = 0.1  # seconds between the two points of a motion that goes nowhere


def stand_still(job: Job, problem: Problem) -> Result | None:
    """Return two equal points if the robot rests at the goal already."""
    if job.start.moving or len(problem.tasks) > len(problem.goal.path_tasks) or not problem.goal.is_reached(job):
        return None
    rows = [np.array([part, part]) for part in job.start]
    trajectory = Trajectory(job.world.joint_names, np.array([0.0, job.parameters.duration or _STANDING]), *rows)
    verdict = validate(problem.specification, trajectory, job.watch.check)
    return succeeded(verdict, "the start is the goal") if isinstance(verdict, Valid) else None


def _scalings(job: Job, *names: str) -> str:
    """Return a clause that names those of these parameters that lower a limit."""
    values = job.parameters.values()
    lowered = " and ".join(f"{name} {values[name]:g}" for name in names if values[name] < 1)
    return f", at {lowered}" if lowered else ""


def require_enough_time(job: Job, problem: Problem) -> None:
    """Refuse a duration that is too short for the steps or for the limits."""
    duration, steps = job.parameters.duration, problem.steps or FEWEST_STEPS
    if 0 < duration < steps * SHORTEST_STEP:
        raise InvalidInput(
            f"the duration of {duration:g} s leaves less than {SHORTEST_STEP:g} s for each of {steps} steps"
        )
    if duration and not job.start.moving and duration < (bound := problem.goal.least_time(job)):
        raise Failure(
            Status.NO_SOLUTION,
            f"the duration of {duration:g} s is too short: the joint limits need more than {bound:.3g} s"
            + _scalings(job, "velocity_scaling", "acceleration_scaling"),
        )


def require_room_to_stop(job: Job) -> None:
    """Refuse a start that runs past a position limit however hard it brakes."""
    if not job.start.moving:
        return
    (position, velocity, _), limits = job.start, job.limits
    stop = position + velocity * np.abs(velocity) / (2 * limits.acceleration)
    excess = np.maximum(limits.lower - stop, stop - limits.upper)
    if excess[j := int(excess.argmax())] > 1e-6:
        raise Failure(
            Status.START_OUT_OF_LIMITS,
            f"'{job.world.joint_names[j]}' starts too fast: braking at {limits.acceleration[j]:.3g}, "
            f"it stops {excess[j]:.2g} past its position limit" + _scalings(job, "acceleration_scaling"),
        )
