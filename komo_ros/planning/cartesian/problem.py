"""A route as the arm meets it: what each place asks of a configuration.

Why a path cannot be followed, and how far along it that is.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.contacts import Contact
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status
from komo_ros.common.residuals import Mode
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.request import Result
from komo_ros.planning.goals.pose_ik import tight_tolerances
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, Problem
from komo_ros.planning.search.projection import StateConstraint, project
from komo_ros.planning.search.waypoints import Waypoints
from komo_ros.tasks.frame_maps import LEVER, OnCartesianPath, ToolPose
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import values_of
from komo_ros.trajectory.cartesian_path import CartesianPath

_FINE = 1e-8, 1e-5  # a tolerance and a damping
_ROUGH = 0.1  # share of what counts as on the route
_LOOSE_SHARE, _LOOSE_DAMPING = 0.62, 1e-3  # of each tolerance, which is nearly all that the validator allows
_NEAR_SHARE = 0.3  # of the tolerances: how near to the route counts as on it


_AHEAD = np.array([0.002, 0.01, 0.03, 0.1])  # metres past the trouble at which reach is tested
_STARTS, _ITERATIONS = 24, 60
_ARRIVING = 0.05  # metres before the end, which is the most that resting_depth can be
_AT_LIMIT = 1e-6


class JointPath(NamedTuple):
    """Configurations (S, n) at rising places (S,) of a route."""

    places: Array
    states: Array


@dataclass(frozen=True, eq=False)
class CartesianProblem:
    """The tool on its route, with the request's own constraints that hold all the way.

    A loose course gives up the directions that the joints can hardly move the tool in, and spends the tolerances there.
    """

    tool: ToolPose
    route: CartesianPath
    held: list[StateConstraint]
    near: float  # the largest miss, in the tool map's units, of a configuration that is on the route
    context: PlanningContext
    is_loose: bool = False

    def jacobians(self, states: Array) -> Array:
        """Return the tool's Jacobians (S, d, n), in which a locked joint moves nothing."""
        return np.asarray(self.tool.evaluate(self.context.world, states)[1] * self.unlocked)

    @property
    def unlocked(self) -> NDArray[np.bool_]:
        """Marks the joints whose limits leave them room to move."""
        return np.asarray(self.context.limits.lower < self.context.limits.upper)

    @functools.cached_property
    def rank(self) -> int:
        """How many ways the joints can move the tool, away from singularities."""
        start = self.context.start.position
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
        self,
        context: PlanningContext,
        places: Array,
        states: Array,
        iterations: int,
        fine: bool = False,
        chained: bool = False,
    ) -> tuple[Array, Array]:
        """Move each state onto its place, or all onto one. Return them, and their misses over what is allowed.

        If `fine`, the result is exact enough to be differentiated, and damped so as to be smooth at a singularity too.
        `chained` is as in `project`.
        """
        targets, (tolerance, damping) = self.targets(places), _FINE if fine else (_ROUGH * self.near, 1e-8)
        own = StateConstraint(
            Task(self.tool, mode=Mode.EQUALITY, tolerance=tolerance), np.ones(targets.shape[1]), targets
        )
        exact = [demand._replace(task=replace(demand.task, tolerance=tolerance)) for demand in self.held]
        damping = _LOOSE_DAMPING if self.is_loose else damping
        states, misses, _ = project(context, [own, *exact], states, iterations, damping, chained)
        allowed = [self.near, *(context.tolerance_of(demand.task) for demand in self.held)]
        misses = misses * tolerance / allowed
        if self.is_loose:
            errors, (metres, radians) = (
                self.tool.evaluate(context.world, states)[0] - targets,
                tight_tolerances(context),
            )
            shift, turn = np.linalg.norm(errors[:, :3], axis=1), np.linalg.norm(errors[:, 3:], axis=1) / LEVER
            misses[:, 0] = np.maximum(shift / metres, turn / radians) / _LOOSE_SHARE
        return states, misses.max(axis=1)


def given_tasks(problem: Problem) -> tuple[Task, ...]:
    """Return the request's own tasks."""
    return problem.tasks[: len(problem.tasks) - len(problem.goal.path_tasks)]


def _held(context: PlanningContext, problem: Problem) -> list[StateConstraint]:
    """An equality keeps the value that it has at the start, so that the first step has nothing to correct."""
    if not given_tasks(problem):
        return []
    steps, start = problem.steps or STEPS_WITH_TASKS, context.start.position
    waypoints = Waypoints(context, given_tasks(problem), steps)
    waypoints.require_met_at_start(start)
    return [
        demand._replace(target=values_of(demand.task.map, context.world, start[None])[0][0])
        if demand.task.mode == Mode.EQUALITY
        else demand
        for demand in waypoints.along(0, steps - 1)
    ]


def make_cartesian_problem(
    context: PlanningContext, problem: Problem, tool: ToolPose, route: CartesianPath
) -> CartesianProblem:
    """Join a route and the request's tasks."""
    metres, radians = tight_tolerances(context)
    return CartesianProblem(tool, route, _held(context, problem), _NEAR_SHARE * min(metres, LEVER * radians), context)


class CartesianFailure(NamedTuple):
    """What ended a walk or spoiled a trajectory, at a place of the route and a configuration."""

    place: float | None  # None if it is the whole motion that was refused
    q: Array
    cause: str
    contact: Contact | None = None
    status: Status = Status.NO_SOLUTION

    def result(self, context: PlanningContext, path: OnCartesianPath) -> Result:
        """Return the failure of the whole path."""
        where = "" if self.place is None else f" past {_where(path.route, self.place)}"
        message = f"'{path.tool.frame}' cannot follow its path{where}: {self.cause}"
        return Result(status=self.status, message=message, contact=self.contact, state=context.by_name(self.q))


def _where(route: CartesianPath, place: float) -> str:
    x, y, z = route.at(np.array([place]))[0][0]
    legs = len(route.corners) - 1
    leg = f"on leg {min(route.corners.searchsorted(place, 'right'), legs)} of {legs}, " if legs > 1 else ""
    return f"{100 * place / route.length:.0f} % of the way ({leg}at [{x:.3f}, {y:.3f}, {z:.3f}])"


def collision(place: float, q: Array, contact: Contact, words: str = "") -> CartesianFailure:
    """Return the trouble of a pair."""
    return CartesianFailure(place, q, f"a pair is in the way: {words or contact}", Contact(*contact))


def blocked(
    context: PlanningContext, course: CartesianProblem, place: float, q: Array, refused: Contact
) -> CartesianFailure:
    """Return the trouble of a pair that a walk ran into. The depths that an end may have do not count on the way."""
    pair, words = Contact(*refused), ""
    if context.world.clearance_of(pair):
        words = str(refused)
    elif course.route.length - place < _ARRIVING and not any(map(context.world.is_link, pair)):
        words = f"{pair}, and at the end resting_depth allows {context.parameters.resting_depth:g} m"
    return collision(place, q, pair, words)


def stuck(context: PlanningContext, course: CartesianProblem, place: float, q: Array) -> CartesianFailure:
    """Tell reach, a limit, a task and a singularity apart, given the last configuration that was on the route."""
    everywhere = np.full(len(q), np.inf)
    unlimited = replace(context, limits=context.limits._replace(lower=-everywhere, upper=everywhere))
    ahead, bare = np.minimum(place + _AHEAD, course.route.length), replace(course, held=[])
    starts = q + np.linspace(0, np.pi, _STARTS)[:, None] * context.random.uniform(-1, 1, (_STARTS, len(q)))
    misses = bare.settle(unlimited, np.repeat(ahead, _STARTS), np.tile(starts, (len(ahead), 1)), _ITERATIONS)[1]
    if (misses.reshape(len(ahead), -1).min(axis=1) > 1).any():
        return CartesianFailure(place, q, "it leaves the arm's reach", status=Status.GOAL_UNREACHABLE)
    states, misses = course.settle(unlimited, ahead[:1], q[None], _ITERATIONS)
    excess = np.maximum(context.limits.lower - states[0], states[0] - context.limits.upper)
    excess[~course.unlocked] = -np.inf
    if misses[0] <= 1 and excess.max() > -_AT_LIMIT:
        j = int(excess.argmax())
        limit = np.clip(states[0, j], context.limits.lower[j], context.limits.upper[j])
        return CartesianFailure(place, q, f"'{context.world.joint_names[j]}' is at its limit of {limit:.4g}")
    if course.held and misses[0] > 1 >= bare.settle(unlimited, ahead[:1], q[None], _ITERATIONS)[1][0]:
        names = ", ".join(f"'{demand.task.name}'" for demand in course.held)
        return CartesianFailure(place, q, f"no posture in reach also meets {names}")
    return CartesianFailure(place, q, "the arm is at a singularity, and only another posture would go on")
