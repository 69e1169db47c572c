"""A route as the arm meets it: what each place asks of a configuration."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.common.residuals import Mode
from komo_ros.motion.route import Route
from komo_ros.motion.task import Task
from komo_ros.motion.task_map import values_of
from komo_ros.motion.tool_maps import LEVER, ToolPose
from komo_ros.planning.goals.inverse import tight_tolerances
from komo_ros.planning.job import Job
from komo_ros.planning.problem import STEPS_WITH_TASKS, Problem
from komo_ros.planning.seeds.projection import Demand, project
from komo_ros.planning.seeds.waypoints import Waypoints

_FINE = 1e-8, 1e-5  # a tolerance and a damping
_ROUGH = 0.1  # share of what counts as on the route
_LOOSE_SHARE, _LOOSE_DAMPING = 0.62, 1e-3  # of each tolerance, which is nearly all that the validator allows
_NEAR_SHARE = 0.3  # of the tolerances: how near to the route counts as on it


class Postures(NamedTuple):
    """Configurations (S, n) at rising places (S,) of a route."""

    places: Array
    states: Array


@dataclass(frozen=True, eq=False)
class Course:
    """The tool on its route, with the request's own constraints that hold all the way.

    A loose course gives up the directions that the joints can hardly move the tool in, and spends the tolerances there.
    """

    tool: ToolPose
    route: Route
    held: list[Demand]
    near: float  # the largest miss, in the tool map's units, of a configuration that is on the route
    job: Job
    is_loose: bool = False

    def jacobians(self, states: Array) -> Array:
        """Return the tool's Jacobians (S, d, n), in which a locked joint moves nothing."""
        return np.asarray(self.tool.evaluate(self.job.world, states)[1] * self.unlocked)

    @property
    def unlocked(self) -> NDArray[np.bool_]:
        """Marks the joints whose limits leave them room to move."""
        return np.asarray(self.job.limits.lower < self.job.limits.upper)

    @functools.cached_property
    def rank(self) -> int:
        """How many ways the joints can move the tool, away from singularities."""
        start = self.job.start.position
        # The sines of squares are offsets with no pattern, so that not all four states are singular.
        states = start + np.sin(np.arange(1, 4 * len(start) + 1) ** 2).reshape(4, -1)
        gains = np.linalg.svd(self.jacobians(states), compute_uv=False)
        return int((gains > 1e-6).sum(axis=1).max())

    @property
    def is_redundant(self) -> bool:
        """Whether the joints can move while the tool stays."""
        return (n := int(self.unlocked.sum())) > 6 or self.rank < n

    def targets(self, places: Array) -> Array:
        """Return the tool's values (S, d) at places."""
        return self.tool.of(*self.route.at(places))

    def task(self, places: Array, tolerance: float) -> Task:
        """Return the constraint that puts the tool at one place in each step."""
        return Task(self.tool, mode=Mode.EQUALITY, target=self.targets(places), tolerance=tolerance, name="tool_path")

    def settle(
        self, job: Job, places: Array, states: Array, iterations: int, fine: bool = False, chained: bool = False
    ) -> tuple[Array, Array]:
        """Move each state onto its place, or all onto one. Return them, and their misses over what is allowed.

        If `fine`, the result is exact enough to be differentiated, and damped so as to be smooth at a singularity too.
        `chained` is as in `project`.
        """
        targets, (tolerance, damping) = self.targets(places), _FINE if fine else (_ROUGH * self.near, 1e-8)
        own = Demand(Task(self.tool, mode=Mode.EQUALITY, tolerance=tolerance), np.ones(targets.shape[1]), targets)
        exact = [demand._replace(task=replace(demand.task, tolerance=tolerance)) for demand in self.held]
        damping = _LOOSE_DAMPING if self.is_loose else damping
        states, misses, _ = project(job, [own, *exact], states, iterations, damping, chained)
        allowed = [self.near, *(job.tolerance_of(demand.task) for demand in self.held)]
        misses = misses * tolerance / allowed
        if self.is_loose:
            errors, (metres, radians) = self.tool.evaluate(job.world, states)[0] - targets, tight_tolerances(job)
            shift, turn = np.linalg.norm(errors[:, :3], axis=1), np.linalg.norm(errors[:, 3:], axis=1) / LEVER
            misses[:, 0] = np.maximum(shift / metres, turn / radians) / _LOOSE_SHARE
        return states, misses.max(axis=1)


def given_tasks(problem: Problem) -> tuple[Task, ...]:
    """Return the request's own tasks."""
    return problem.tasks[: len(problem.tasks) - len(problem.goal.path_tasks)]


def _held(job: Job, problem: Problem) -> list[Demand]:
    """An equality keeps the value that it has at the start, so that the first step has nothing to correct."""
    if not given_tasks(problem):
        return []
    steps, start = problem.steps or STEPS_WITH_TASKS, job.start.position
    waypoints = Waypoints(job, given_tasks(problem), steps)
    waypoints.require_met_at_start(start)
    return [
        demand._replace(target=values_of(demand.task.map, job.world, start[None])[0][0])
        if demand.task.mode == Mode.EQUALITY
        else demand
        for demand in waypoints.along(0, steps - 1)
    ]


def make_course(job: Job, problem: Problem, tool: ToolPose, route: Route) -> Course:
    """Join a route and the request's tasks."""
    metres, radians = tight_tolerances(job)
    return Course(tool, route, _held(job, problem), _NEAR_SHARE * min(metres, LEVER * radians), job)
