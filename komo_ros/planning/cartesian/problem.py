"""The constraints on the joint positions at each point of a Cartesian path, and why they cannot be met."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.contacts import Contact
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status
from komo_ros.common.numerics import Mode
from komo_ros.planning.base.context import PlanningContext, narrowed_joints
from komo_ros.planning.base.request import Result
from komo_ros.planning.goals.pose_ik import tight_tolerances
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, Problem
from komo_ros.planning.search.local_planner import StateConstraint, project
from komo_ros.planning.search.waypoints import Waypoints
from komo_ros.planning.tuning import CARTESIAN
from komo_ros.tasks.frame_maps import LEVER, OnCartesianPath, ToolPose, relative_states
from komo_ros.tasks.regions import AxisCone
from komo_ros.tasks.task import Task, nearest_signs
from komo_ros.tasks.task_map import values_of
from komo_ros.trajectory.cartesian_path import CartesianPath
from komo_ros.validation.efforts import heaviest

_ARRIVING = 0.05  # metres before the end, which is the most that resting_depth can be
_AT_LIMIT = 1e-6


class JointPath(NamedTuple):
    """Configurations (S, n) at rising values (S,) of a Cartesian path's parameter s."""

    s: Array
    states: Array


@dataclass(frozen=True, eq=False)
class CartesianProblem:
    """The tool on its path, with the request's own constraints that hold all the way.

    A loose solution gives up the directions that the joints can hardly move the tool in, and uses the tolerances there.
    """

    tool: ToolPose
    path: CartesianPath
    constraints: list[StateConstraint]
    near: float  # the largest miss, in the tool map's units, of a configuration that is on the path
    context: PlanningContext
    is_loose: bool = False

    def jacobians(self, states: Array) -> Array:
        """Return the tool's Jacobians (S, d, n), in which a locked joint moves nothing."""
        return np.asarray(self.tool.evaluate(self.context.world, states)[1] * self.unlocked)

    @property
    def unlocked(self) -> NDArray[np.bool_]:
        """Whether each joint's limits leave it room to move."""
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
        n = int(self.unlocked.sum())
        if n == len(self.unlocked) == 6 and len(self.tool.columns) == 3:  # one regular state settles it, and sooner
            at = relative_states(
                self.context.world, self.tool.frame, self.tool.relative_to, self.context.start.position
            )
            if abs(np.linalg.det(np.concatenate([at.linear[0], at.angular[0]]))) > CARTESIAN.regular_determinant:
                return False
        return n > 6 or self.rank < n

    def targets(self, s: Array) -> Array:
        """Return the tool's values (S, d) at `s` (S,)."""
        return self.tool.of(*self.path.at(s))

    def task(self, s: Array, tolerance: float) -> Task:
        """Return the constraint that puts the tool at one of `s` in each step."""
        return Task(self.tool, mode=Mode.EQUALITY, target=self.targets(s), tolerance=tolerance, name="tool_path")

    def projected(
        self,
        context: PlanningContext,
        s: Array,
        states: Array,
        iterations: int,
        fine: bool = False,
        chained: bool = False,
    ) -> tuple[Array, Array]:
        """Project each state onto the path at its `s`. Return them, and their misses over what is allowed.

        If `fine`, the result is exact enough to be differentiated, and damped so as to be smooth at a singularity too.
        `chained` is as in `project`.
        """
        targets, tolerance, damping = self.targets(s), CARTESIAN.rough_share * self.near, 1e-8
        if fine:
            tolerance, damping = CARTESIAN.fine_tolerance, CARTESIAN.fine_damping
        own = StateConstraint(
            Task(self.tool, mode=Mode.EQUALITY, tolerance=tolerance), np.ones(targets.shape[1]), targets
        )
        exact = [each._replace(task=replace(each.task, tolerance=tolerance)) for each in self.constraints]
        damping = CARTESIAN.loose_damping if self.is_loose else damping
        states, misses, _ = project(context, [own, *exact], states, iterations, damping, chained)
        allowed = [self.near, *(context.tolerance_of(constraint.task) for constraint in self.constraints)]
        misses = misses * tolerance / allowed
        if self.is_loose:
            errors = self.tool.evaluate(context.world, states)[0] - targets
            metres, radians = tight_tolerances(context)
            shift, turn = np.linalg.norm(errors[:, :3], axis=1), np.linalg.norm(errors[:, 3:], axis=1) / LEVER
            misses[:, 0] = np.maximum(shift / metres, turn / radians) / CARTESIAN.loose_share
        return states, misses.max(axis=1)


def given_tasks(problem: Problem) -> tuple[Task, ...]:
    """Return the request's own tasks."""
    return problem.tasks[: len(problem.tasks) - len(problem.goal.path_tasks)]


def tasks_on_the_way(problem: Problem, tool: ToolPose) -> tuple[Task, ...]:
    """Return what the joints must serve besides the path: those, and `max_tilt` if the path leaves the z axis open."""
    cones = (task for task in problem.goal.path_tasks if isinstance(task.map, AxisCone) and 2 not in tool.columns)
    return *given_tasks(problem), *cones


def _constraints_throughout(context: PlanningContext, problem: Problem, tool: ToolPose) -> list[StateConstraint]:
    if not (tasks := tasks_on_the_way(problem, tool)):
        return []
    steps = problem.steps or STEPS_WITH_TASKS
    waypoints = Waypoints(context, tasks, steps)
    waypoints.require_met_at_start(context.start.position)
    return waypoints.along(0, steps - 1)


def _at_start(context: PlanningContext, constraint: StateConstraint) -> Array:
    return np.asarray(values_of(constraint.task.map, context.world, context.start.position[None])[0][0])


def _as_range(context: PlanningContext, equality: StateConstraint) -> Iterator[StateConstraint]:
    """Yield the two inequalities that keep an equality within a share of its tolerance, or as near as it starts."""
    (task, precision, target), tolerance = equality, context.tolerance_of(equality.task)
    side = replace(task, mode=Mode.INEQUALITY, tolerance=(1 - CARTESIAN.loose_share) / 2 * tolerance)
    start = _at_start(context, equality)[None]
    misses = np.abs(start * nearest_signs(task.map, start, target) - target)[0]
    reach = np.clip(misses, CARTESIAN.loose_share * tolerance, tolerance)
    for sign in (1, -1):
        yield StateConstraint(side, sign * np.abs(precision), target + sign * reach)


def make_cartesian_problem(
    context: PlanningContext, problem: Problem, tool: ToolPose, path: CartesianPath
) -> CartesianProblem:
    """Join a path and the request's tasks. An equality keeps its start value, so the first step corrects nothing."""
    metres, radians = tight_tolerances(context)
    near = CARTESIAN.near_share * min(metres, LEVER * radians)
    constraints = [
        each._replace(target=_at_start(context, each)) if each.task.mode == Mode.EQUALITY else each
        for each in _constraints_throughout(context, problem, tool)
    ]
    return CartesianProblem(tool, path, constraints, near, context)


def loosened(problem: Problem, cartesian: CartesianProblem) -> Iterator[CartesianProblem]:
    """Yield what to try if the joints cannot meet all exactly: to use the path's tolerances, and then the tasks'."""
    yield replace(cartesian, is_loose=True)
    context, ranges = cartesian.context, list[StateConstraint]()
    if any(each.task.mode == Mode.EQUALITY for each in cartesian.constraints):
        for each in _constraints_throughout(context, problem, cartesian.tool):
            ranges += _as_range(context, each) if each.task.mode == Mode.EQUALITY else [each]
        yield replace(cartesian, constraints=ranges)


class CartesianFailure(NamedTuple):
    """What ended IK along the path or spoiled a trajectory, with the path parameter s and the state there."""

    s: float | None  # None if it is the whole motion that was refused
    q: Array
    cause: str
    contact: Contact | None = None
    status: Status = Status.NO_SOLUTION

    def result(self, context: PlanningContext, path: OnCartesianPath) -> Result:
        """Return the failure of the whole path."""
        where = "" if self.s is None else f" past {place_on(path.cartesian_path, self.s, path.tool.relative_to)}"
        message = f"'{path.tool.frame}' cannot follow its path{where}: {self.cause}"
        return Result(status=self.status, message=message, contact=self.contact, state=context.by_name(self.q))


def place_on(path: CartesianPath, s: float, base: str | None) -> str:
    """Return words for a point of a path, which is given in the frame `base` or in the root."""
    x, y, z = path.at(np.array([s]))[0][0]
    segments = len(path.corners) - 1
    which = f"on leg {min(path.corners.searchsorted(s, 'right'), segments)} of {segments}, " if segments > 1 else ""
    within = "" if base is None else f" in '{base}'"
    return f"{100 * s / path.length:.0f} % of the way ({which}at [{x:.3f}, {y:.3f}, {z:.3f}]{within})"


def collision(s: float, q: Array, contact: Contact, words: str = "") -> CartesianFailure:
    """Return the failure that a colliding pair causes."""
    return CartesianFailure(s, q, f"a pair is in the way: {words or contact}", Contact(*contact))


def blocked(
    context: PlanningContext, cartesian: CartesianProblem, s: float, q: Array, refused: Contact
) -> CartesianFailure:
    """Return the failure that a pair causes on the way, where the depths that an end may have do not count."""
    pair, words = Contact(*refused), ""
    if context.world.clearance_of(pair):
        words = str(refused)
    elif cartesian.path.length - s < _ARRIVING and not any(map(context.world.is_link, pair)):
        words = f"{pair}, and at the end resting_depth allows {context.parameters.resting_depth:g} m"
    return collision(s, q, pair, words)


def too_heavy(context: PlanningContext, s: float, q: Array) -> CartesianFailure | None:
    """Return the failure of a state in which a joint lacks the torque to hold the robot still, if it is one."""
    if (dynamics := context.timing.dynamics) and (most := heaviest(dynamics, q)).torque > most.limit:
        return CartesianFailure(s, q, f"the arm cannot hold its load there: {most.words(context.world)}")
    return None


def _at_limit(context: PlanningContext, cartesian: CartesianProblem, j: int, limit: float) -> str:
    name = context.world.joint_names[j]
    if not cartesian.unlocked[j]:
        return f"'{name}' would have to move, and joint_ranges or relative_to holds it at {limit:.4g}"
    return f"'{name}' is at its limit of {limit:.4g}{', under joint_ranges' * (name in narrowed_joints(context.world))}"


def stuck(context: PlanningContext, cartesian: CartesianProblem, s: float, q: Array) -> CartesianFailure:
    """Tell reach, a limit, a task and a singularity apart, given the last configuration that was on the path."""
    everywhere = np.full(len(q), np.inf)
    unlimited = replace(context, limits=context.limits._replace(lower=-everywhere, upper=everywhere))
    ahead = np.minimum(s + np.array(CARTESIAN.reach_ahead), cartesian.path.length)
    bare = replace(cartesian, constraints=[])
    count, iterations = CARTESIAN.reach_starts, CARTESIAN.reach_iterations
    starts = q + np.linspace(0, np.pi, count)[:, None] * context.rng.generator.uniform(-1, 1, (count, len(q)))
    misses = bare.projected(unlimited, np.repeat(ahead, count), np.tile(starts, (len(ahead), 1)), iterations)[1]
    if (misses.reshape(len(ahead), -1).min(axis=1) > 1).any():
        return CartesianFailure(s, q, "it leaves the arm's reach", status=Status.GOAL_UNREACHABLE)
    states, misses = cartesian.projected(unlimited, ahead[:1], q[None], iterations)
    excess = np.maximum(context.limits.lower - states[0], states[0] - context.limits.upper)
    excess[~cartesian.unlocked] -= 2 * _AT_LIMIT  # it is always at its limits, but may not be needed
    if misses[0] <= 1 and excess.max() > -_AT_LIMIT:
        j = int(excess.argmax())
        limit = np.clip(states[0, j], context.limits.lower[j], context.limits.upper[j])
        return CartesianFailure(s, q, _at_limit(context, cartesian, j, limit))
    if cartesian.constraints and misses[0] > 1 >= bare.projected(unlimited, ahead[:1], q[None], iterations)[1][0]:
        names = ", ".join(dict.fromkeys(f"'{constraint.task.name}'" for constraint in cartesian.constraints))
        return CartesianFailure(s, q, f"no posture in reach also meets {names}")
    return CartesianFailure(s, q, "the arm is at a singularity, and only another posture would go on")
