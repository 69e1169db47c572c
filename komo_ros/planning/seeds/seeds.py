"""First guesses for the optimizer. Each attempt gives another, from a finer search."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.queries import Probe, sharpen
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.motion.spline import FEWEST_STEPS, Spline
from komo_ros.planning.goals.goal_set import GoalSet
from komo_ros.planning.job import Job, PoseTarget
from komo_ros.planning.seeds.paths import constrained_path, free_path, share_free
from komo_ros.planning.seeds.waypoints import Waypoints
from komo_ros.planning.timing import braking_time, first_spline, steps_for
from komo_ros.safety.trajectory import Trajectory

# The first attempt's search is coarse and quick. Later ones take turns through these.
_PROBES = (
    Probe(2e-3, 0.02, 0.25),
    Probe(2e-3, 0.02, 0.25),
    Probe(1e-3, 0.01, 0.15),
    Probe(2e-4, 0.003, 0.08),
    Probe(2e-5, 0.0, 0.04),
)
_STEPS_WITH_TASKS, _MOST_FIRST_STEPS = 40, 64
_FIRST_GOALS, _GOAL_SPREAD = 4, 1.25


class Seed(NamedTuple):
    """A guess, and how fine the search for it had to be."""

    spline: Spline
    tolerance: float


def fixed_steps(job: Job) -> int:
    """Return the steps that the parameters or a task's per-step values fix, or zero."""
    tables = [
        table for task in job.tasks for table in (task.precision, task.target) if np.ndim(table) == 2 and len(table) > 1
    ]
    # A flat list as long as the default steps may be meant by step.
    flat = any(np.shape(table) == (_STEPS_WITH_TASKS,) for task in job.tasks for table in (task.precision, task.target))
    steps = job.parameters.steps or (len(tables[0]) if tables else flat * _STEPS_WITH_TASKS)
    if 0 < steps < FEWEST_STEPS:
        raise InvalidInput(f"a task gives values for {steps} steps, and a trajectory needs at least {FEWEST_STEPS}")
    return steps


class Seeds:
    """Paths from the start, through whatever the tasks pin down, to the goal."""

    def __init__(self, job: Job, initial: Trajectory | None) -> None:
        self._job, self._initial = job, initial
        self._steps = fixed_steps(job) or (_STEPS_WITH_TASKS if job.tasks else 0)
        if self._steps > _MOST_FIRST_STEPS and not job.tasks:
            self._steps = 0  # a solution with few steps comes first
        self._goal_set = GoalSet(job, job.goal) if isinstance(job.goal, PoseTarget) else None
        self._waypoints = Waypoints(job, self._steps) if job.tasks else None
        if self._waypoints is not None:
            self._waypoints.require_met_at_start(job.start.position)
        if initial is not None:
            if initial.joint_names != job.world.joint_names:
                raise InvalidInput(f"the initial trajectory must have the joints {', '.join(job.world.joint_names)}")
            if self._goal_set is not None:
                self._goal_set.hint = np.clip(initial.positions[-1], job.limits.lower, job.limits.upper)
        self.found = False
        self.obstruction: tuple[Array, Array] | None = None  # the straight motion that was tried last

    def _goals(self, attempt: int) -> Array | None:
        """Return the configurations that the last leg may end at."""
        job, goal_set = self._job, self._goal_set
        if goal_set is None:
            return job.goal[None] if isinstance(job.goal, np.ndarray) else None
        job.watch.enter("goal")
        if attempt:
            goal_set.extend()
        goal_set.find()
        if attempt or job.tasks or self._initial is not None:
            return goal_set.states
        bounds = job.time_bound(goal_set.states)
        return goal_set.states[bounds <= _GOAL_SPREAD * bounds[0]][:_FIRST_GOALS]

    def _probe(self, attempt: int, ends: Array) -> Probe:
        """Return this attempt's probe, with a clearance that the start and the ends have."""
        probe, layout = _PROBES[attempt % len(_PROBES)], self._job.world.layout
        least = min(sharpen(layout, q, 2 * probe.clearance, probe.tolerance).min(initial=np.inf) for q in ends)
        return probe._replace(clearance=max(min(probe.clearance, 0.5 * float(least)), 0.1 * TOUCHING))

    def _warm(self, initial: Trajectory, goals: Array | None) -> Array:
        """Return the rest of an earlier trajectory, bent to this start and goal."""
        start = self._job.start.position
        path = initial.positions[
            min(int(np.square(initial.positions - start).sum(axis=1).argmin()), len(initial.times) - 2) :
        ]
        end = path[-1] if goals is None else goals[np.square(goals - path[-1]).sum(axis=1).argmin()]
        share = np.linspace(0, 1, len(path))[:, None]
        return np.vstack([start, (path + (1 - share) * (start - path[0]) + share * (end - path[-1]))[1:-1], end])

    def _leg(self, probe: Probe, here: Array, ends: Array, span: tuple[int, int], attempt: int) -> Array | None:
        self.obstruction = here, ends[0]
        demands = self._waypoints.along(*span) if self._waypoints is not None else []
        if demands:
            return constrained_path(self._job, probe, demands, here, ends, attempt)
        return free_path(self._job, probe, here, ends, attempt)

    def _legs(self, probe: Probe, here: Array, goals: Array | None, attempt: int) -> list[tuple[Array, int]] | None:
        legs: list[tuple[Array, int]] = []
        done, waypoints, last = -1, self._waypoints, self._steps - 1
        for step in waypoints.keys if waypoints is not None else ():
            if waypoints is None or (step == last and goals is not None):
                break
            path: Array | None
            if step - done <= 2:
                path = np.array([here, waypoints.follow(step, here)])
            else:
                ends = waypoints.states(step, here, probe)
                path = self._leg(probe, here, ends, (max(done, 0), step), attempt) if len(ends) else None
            if path is None:
                return None
            legs.append((path, step - done))
            here, done = path[-1], step
        if done < last or not legs:
            path = (
                np.array([here, here])
                if goals is None
                else self._leg(probe, here, goals, (max(done, 0), last), attempt)
            )
            if path is None:
                return None
            legs.append((path, last - done if self._steps else steps_for(path)))
        return legs

    def seed(self, attempt: int) -> Seed | None:
        """Return a guess, or None if this attempt's search found no path."""
        job, here, goals = self._job, self._job.start.position, self._goals(attempt)
        job.watch.enter("seed")
        probe = self._probe(attempt, here[None] if goals is None else np.vstack([here, goals]))
        legs: list[tuple[Array, int]] | None
        if self._initial is not None:
            path, self._initial = self._warm(self._initial, goals), None
            legs = [(path, self._steps or steps_for(path))]
        else:
            if job.start.moving:
                stop = np.clip(here + 0.5 * braking_time(job) * job.start.velocity, job.limits.lower, job.limits.upper)
                here = here + share_free(job, probe, here, stop) * (stop - here)
            legs = self._legs(probe, here, goals, attempt)
        if legs is None:
            return None
        end = legs[-1][0][-1]
        if self._goal_set is not None and job.world.contact(end):
            self._goal_set.discard(end)
            return None
        self.found = True
        return Seed(first_spline(job, legs, brake_first=attempt % 2 == 1), probe.tolerance)
