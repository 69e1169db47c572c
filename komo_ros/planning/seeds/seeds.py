"""First guesses for the optimizer. Each attempt gives another, from a finer search."""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.probes import Probe, sharpen
from komo_ros.collision.proof import TOUCHING
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.motion.spline import Spline
from komo_ros.planning.goals.destination import Ends
from komo_ros.planning.goals.inverse import FINEST
from komo_ros.planning.job import Job
from komo_ros.planning.problem import STEPS_WITH_TASKS, Problem, is_loosely_held
from komo_ros.planning.seeds.constrained import constrained_path
from komo_ros.planning.seeds.paths import free_path, share_free
from komo_ros.planning.seeds.stretches import Stretches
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
_MOST_FIRST_STEPS = 64
_LOOSE_STEPS = 24


class Seed(NamedTuple):
    """A guess, and how fine the search for it had to be."""

    spline: Spline
    tolerance: float
    straight: tuple[int, int] = (0, 0)  # the steps of its depart and of its approach


class Seeds:
    """Paths from the start, through whatever the tasks pin down, to the goal."""

    def __init__(self, job: Job, problem: Problem, initial: Trajectory | None) -> None:
        self._job, self._initial, self._target = job, initial, problem.goal.target
        self._steps = problem.steps or (STEPS_WITH_TASKS if problem.tasks else 0)
        if is_loosely_held(job, problem):
            self._steps = _LOOSE_STEPS
        if self._steps > _MOST_FIRST_STEPS and not problem.tasks:
            self._steps = 0  # a solution with few steps comes first
        self._waypoints = Waypoints(job, problem.tasks, self._steps) if problem.tasks else None
        if self._waypoints is not None:
            self._waypoints.require_met_at_start(job.start.position)
        self._stretches = Stretches(job, problem.goal)
        if self._stretches.any:  # an earlier trajectory does not say where these begin and end
            self._initial = None
        if initial is not None and initial.joint_names != job.world.joint_names:
            raise InvalidInput(f"the initial trajectory must have the joints {', '.join(job.world.joint_names)}")
        self.found = False
        self.obstruction: tuple[Array, Array] | None = None  # the straight motion that was tried last

    def _probe(self, attempt: int, ends: Array) -> Probe:
        """Return this attempt's probe, with a clearance that the start and the ends have."""
        probe, approx = _PROBES[attempt % len(_PROBES)], self._job.approx
        least = sharpen(approx, np.array(ends), 2 * probe.clearance, probe.tolerance, np.empty(len(approx.data.pairs)))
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
            if waypoints is not None and goals is not None and not self._stretches.any:
                goals = waypoints.arrivals(self._target, goals, here, probe)
                if not len(goals):
                    return None
            path = (
                np.array([here, here])
                if goals is None
                else self._leg(probe, here, goals, (max(done, 0), last), attempt)
            )
            if path is None:
                return None
            legs.append((path, last - done if self._steps else steps_for(self._job, path)))
        return legs

    def seed(self, attempt: int, goals: Array | None, ends: Ends) -> Seed | None:
        """Return a guess that ends at one of `goals` that is confirmed, or None if this attempt found no path."""
        job, stretches = self._job, self._stretches
        job.watch.enter("seed")
        if attempt == 0 and (way := stretches.in_one()) is not None:
            steps = self._steps or steps_for(job, way)
            return Seed(first_spline(job, [(way, steps)]), 0.0, (steps, steps))
        if stretches.any and self._waypoints is not None and goals is not None:
            goals = self._waypoints.arrivals(self._target, goals, job.start.position, FINEST)
        here, goals = stretches.free_part(goals, ends)
        if goals is not None and not len(goals):
            return None
        probe = self._probe(attempt, here[None] if goals is None else np.vstack([here, goals]))
        legs: list[tuple[Array, int]] | None
        if self._initial is not None:
            path, self._initial = self._warm(self._initial, goals), None
            legs = [(path, self._steps or steps_for(self._job, path))]
        else:
            if job.start.moving:
                stop = np.clip(here + 0.5 * braking_time(job) * job.start.velocity, job.limits.lower, job.limits.upper)
                here = here + share_free(job, probe, here, stop) * (stop - here)
            legs = self._legs(probe, here, goals, attempt)
        if legs is None:
            return None
        legs, straight = stretches.around(legs, attempt, steps_are_fixed=bool(self._steps))
        if not ends.confirm(legs[-1][0][-1]):
            return None
        self.found = True
        return Seed(first_spline(job, legs, brake_first=attempt % 2 == 1), probe.tolerance, straight)
