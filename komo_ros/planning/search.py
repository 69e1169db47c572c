"""Trying seeds until a trajectory is good, and saying what was in the way if none is."""

import itertools

import numpy as np

from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.motion.spline import FEWEST_STEPS
from komo_ros.planning.goals.resolve import pose_error
from komo_ros.planning.job import Blocked, Job, PoseTarget
from komo_ros.planning.refinement.refine import Candidate, polish, refine
from komo_ros.planning.request import Result
from komo_ros.planning.seeds.seeds import Seeds, fixed_steps
from komo_ros.planning.timing import SHORTEST_STEP
from komo_ros.planning.validator import validate
from komo_ros.planning.watch import OutOfTime
from komo_ros.safety.trajectory import Trajectory

_SECOND_THOUGHTS = 1  # attempts after a valid result that is not good enough
_MOST_GOAL_MISSES = 3  # a goal that is only a cost is missed by every seed alike
_GRAZING = 0.1  # share of the margin
_STANDING = 0.1  # seconds between the two points of a motion that goes nowhere


def _stand_still(job: Job) -> Result | None:
    """Return two equal points if the robot rests at the goal already."""
    start, parameters = job.start, job.parameters
    if start.moving or len(job.tasks) > job.path_constraints:
        return None
    if isinstance(job.goal, PoseTarget):
        metres, radians = pose_error(job, job.goal, start.position)
        if metres > min(0.1 * parameters.position_tolerance, 1e-4) or radians > min(
            0.1 * parameters.orientation_tolerance, 1e-3
        ):
            return None
    elif not np.array_equal(job.goal, start.position):  # type: ignore[arg-type]
        return None
    rows = [np.array([part, part]) for part in start]
    trajectory = Trajectory(job.world.joint_names, np.array([0.0, parameters.duration or _STANDING]), *rows)
    verdict = validate(job, trajectory)
    if verdict.kind:
        return None
    return Result(
        status=Status.SUCCESS, message="the start is the goal", trajectory=trajectory, clearance=verdict.clearance
    )


def _require_enough_time(job: Job) -> None:
    duration, steps = job.parameters.duration, fixed_steps(job) or FEWEST_STEPS
    if 0 < duration < steps * SHORTEST_STEP:
        raise InvalidInput(
            f"the duration of {duration:g} s leaves less than {SHORTEST_STEP:g} s for each of {steps} steps"
        )
    if (
        duration
        and isinstance(job.goal, np.ndarray)
        and not job.start.moving
        and duration < (bound := float(job.time_bound(job.goal)))
    ):
        raise Failure(
            Status.NO_SOLUTION,
            f"the duration of {duration:g} s is too short: the joint limits need more than {bound:.3g} s",
        )


def _require_room_to_stop(job: Job) -> None:
    (position, velocity, _), limits = job.start, job.limits
    stop = position + velocity * np.abs(velocity) / (2 * limits.acceleration)
    excess = np.maximum(limits.lower - stop, stop - limits.upper)
    if excess[j := int(excess.argmax())] > 1e-6:
        raise Failure(
            Status.START_OUT_OF_LIMITS,
            f"'{job.world.joint_names[j]}' starts too fast: braking at {limits.acceleration[j]:.3g}, "
            f"it stops {excess[j]:.2g} past its position limit",
        )


def _grazes(job: Job, candidate: Candidate) -> bool:
    """Return whether a valid trajectory passes far nearer to something than its two ends make necessary."""
    clearance, margin = candidate.verdict.clearance, job.parameters.collision_margin
    if clearance >= _GRAZING * margin or job.parameters.collision_precision >= 0:
        return False
    return bool(
        clearance
        < _GRAZING * job.world.near(candidate.trajectory.positions[[0, -1]], margin, 0.0).distances.min(initial=margin)
    )


def _is_good(job: Job, candidate: Candidate) -> bool:
    if _grazes(job, candidate):
        return False
    if job.tasks or job.start.moving or job.parameters.duration:
        return True
    bound = float(job.time_bound(candidate.spline.controls[-1])) + 2 * job.parameters.ramp_time
    return candidate.spline.duration <= job.parameters.good_enough * bound


def _no_solution(job: Job, seeds: Seeds, last: Candidate | None) -> Result:
    opening = f"no valid trajectory was found in {job.watch.elapsed():.3g} s"
    if last is not None:
        verdict = last.verdict
        state = None if verdict.q is None else job.by_name(verdict.q)
        message = f"{opening}; in the last one tried, {verdict.fault}"
        return Result(
            status=Status.NO_SOLUTION,
            message=message,
            report=last.report(),
            trace=last.trace,
            contact=verdict.contact,
            state=state,
        )
    for q in np.linspace(*seeds.obstruction, 40) if seeds.obstruction and not seeds.found else ():
        if contact := job.world.contact(q):
            message = f"{opening}: there seems to be no free path; on the straight one, {contact}"
            raise Blocked(Status.NO_SOLUTION, message, contact, q)
    names = ", ".join(f"'{task.name}'" for task in job.tasks[:5])
    raise Failure(
        Status.NO_SOLUTION,
        f"{opening}: "
        + (f"no path was found that serves {names}" if names and not seeds.found else "the deadline came first"),
    )


def search(job: Job, initial: Trajectory | None) -> Result:
    """Return the best valid trajectory, as soon as it is good or at the deadline."""
    if still := _stand_still(job):
        return still
    _require_enough_time(job)
    _require_room_to_stop(job)
    seeds = Seeds(job, initial)
    best = last = None
    since_valid = goal_misses = 0
    try:
        for attempt in itertools.count():
            if seed := seeds.seed(attempt):
                last = refine(job, seed)
                goal_misses += last.verdict.kind == "goal"
                if not last.verdict.kind:
                    best = (
                        last
                        if best is None
                        else min(best, last, key=lambda valid: (_grazes(job, valid), valid.spline.duration))
                    )
            since_valid += best is not None
            if (best and (_is_good(job, best) or since_valid > _SECOND_THOUGHTS)) or goal_misses >= _MOST_GOAL_MISSES:
                break
        for _ in range(job.parameters.iterate):
            best = best and polish(job, best)
    except OutOfTime:
        pass
    if best is None:
        return _no_solution(job, seeds, last)
    clearance = best.verdict.clearance
    message = f"a motion of {best.trajectory.duration:.3g} s with a clearance of at least {1e3 * clearance:.3g} mm"
    return Result(
        status=Status.SUCCESS,
        message=message,
        trajectory=best.trajectory,
        clearance=clearance,
        report=best.report(),
        trace=best.trace,
    )
