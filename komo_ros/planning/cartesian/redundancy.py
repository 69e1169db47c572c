"""A first posture for each place of a route: by the least motion, or by a search over the joints that are left free.

The joints that a route leaves free, optimized over the whole of it at once; and postures at all its fine places.
"""

import math
from dataclasses import replace

import numpy as np

from komo_ros.approx.motion_check import MotionCheckOptions, state_is_free
from komo_ros.common.arrays import Array, IntArray
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.cartesian.problem import (
    CartesianFailure,
    CartesianProblem,
    JointPath,
    blocked,
    given_tasks,
    stuck,
)
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.search.timing import SHORTEST_STEP, limits_of
from komo_ros.planning.trajopt.formulation import CollisionResolution
from komo_ros.planning.trajopt.solve import ROUGH, SolveSetup, optimize
from komo_ros.planning.trajopt.terms import MOST_STEP
from komo_ros.tasks.collision_maps import Collisions
from komo_ros.tasks.joint_maps import Bounds, Time, Torque
from komo_ros.tasks.task import Task
from komo_ros.timing.rescale import shortest_dt
from komo_ros.trajectory.cartesian_path import along, subdivided
from komo_ros.trajectory.spline import Spline, at_knots

_STRIDE, _SHORTEST = 0.02, 2e-5  # metres of the route
_NEAR_SINGULAR = 5e-4  # the stride at which a singularity is passed through, and no longer gone around
_LOOSE_STRIDE = 5e-3  # the same on a loose course
SINGULAR = 2e-3  # metres by which a radian moves the tool, in a direction that counts as lost
_NUDGE = 0.05  # radians
_MOST_MOVE = 0.15  # radians or metres of any joint in one stride
_ITERATIONS, _MOST_LEAPS = 8, 256
_KEPT, _KICKS, _KICK, _ALIKE = 16, 3, 0.12, 0.04
_CHECK_OPTIONS = MotionCheckOptions(2e-5, 0.0, 0.04)


_SPLINE_STRIDE, _FEWEST, _MOST = 0.08, 16, 1000  # radians of a step, and steps
_SMOOTHINGS = 4
_PER_METRE = 2.0  # radians that a metre of the route counts for
_COLLISION_WEIGHT = 400.0  # a cost, since a tool path may run nearer to its work than the margin
_EFFORT, _END_STEPS = CollisionResolution(1, 0.002, 1.0), 4
_LIMIT_ROOM, _LIMIT_PRECISION = 0.1, 0.3
_FOLLOWING = 1e-3  # metres; projection does the rest
_UNHURRIED = 4.0  # times the duration that the limits ask for, so that only the shape counts
_EVALUATIONS, _DAMPING = 20, 1e-4
_PARTS = 4  # of the gap between two postures
_FINE_ITERATIONS = 5
_CHUNK = 4096


def _kicked(context: PlanningContext, states: Array, free_ways: Array, size: float) -> Array:
    """Return the states, and then copies that have moved along `free_ways` (P, k, n), which leave the tool in place."""
    mix = context.random.normal(size=(_KICKS, len(states), 1, free_ways.shape[1]))
    mix[1] = -mix[0]
    mix *= size / np.linalg.norm(mix, axis=3, keepdims=True)
    mix[2] *= 0.4
    moved = (states + (mix @ free_ways)[:, :, 0]).reshape(-1, states.shape[1])
    return np.vstack([states, np.clip(moved, context.limits.lower, context.limits.upper)])


def _diverse(states: Array, costs: Array) -> IntArray:
    """Return the cheapest state, and those furthest from each other. Of two that are alike, the cheaper stays."""
    order = costs.argsort()
    gaps = np.linalg.norm(states[order, None] - states[order], axis=2)
    distinct = ~np.tril(gaps < _ALIKE, -1).any(axis=1)
    chosen, nearest = [0], gaps[0] * distinct
    while len(chosen) < _KEPT and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, gaps[chosen[-1]])
    return order[chosen]


def _traced_back(places: list[float], layers: list[tuple[Array, IntArray]]) -> JointPath:
    states, index = [], 0
    for layer, parents in reversed(layers):
        states.append(layer[index])
        index = parents[index]
    return JointPath(np.array(places), np.array(states[::-1]))


def leap(context: PlanningContext, course: CartesianProblem) -> JointPath | None:
    """Return postures for a short route, all found in one call, if they join up. They may collide."""
    for stride in (_STRIDE, _STRIDE / 8):
        places = np.linspace(0, course.route.length, min(int(course.route.length / stride) + 3, _MOST_LEAPS))
        starts = np.tile(context.start.position, (len(places), 1))
        states, misses = course.settle(context, places, starts, _ITERATIONS, chained=True)
        if misses.max() <= 1 and np.abs(np.diff(states, axis=0)).max() <= _MOST_MOVE:
            return JointPath(places, states)
    return None


def walk(context: PlanningContext, course: CartesianProblem, breadth: int) -> JointPath | CartesianFailure:
    """Return free postures from the start to the end of the route, or what stopped the last of them.

    At a `breadth` of zero one posture moves as little as it can. Above it many spread out, and faster for each more.
    """
    longest = _STRIDE / 2 ** max(breadth - 1, 0)
    states, costs, stride = context.start.position[None], np.zeros(1), longest
    places, layers = [0.0], [(states, np.zeros(1, np.int64))]
    while (here := places[-1]) < course.route.length:
        context.clock.check()
        _, gains, ways = np.linalg.svd(course.jacobians(states))
        stride = min(stride, max(0.5 * gains[0, course.rank - 1], _LOOSE_STRIDE if course.is_loose else _NEAR_SINGULAR))
        left = course.route.length - here
        place = course.route.length if left <= stride else here + min(stride, left / 2)
        starts = (
            _kicked(context, states, ways[:, course.rank :], _KICK * (place - here) / longest) if breadth else states
        )
        lost = ways[0, : course.rank][gains[0, : course.rank] < SINGULAR]
        if len(lost) and (not here or stride < _NEAR_SINGULAR):
            # No gradient says which way a straight elbow should bend, so both ways are walked.
            nudged = states + _NUDGE * np.vstack([lost, -lost])[:, None]
            starts = np.vstack([starts, *np.clip(nudged, context.limits.lower, context.limits.upper)])
        moved, misses = course.settle(context, np.array([place]), starts, _ITERATIONS)
        parents, moves = np.arange(len(starts)) % len(states), np.abs(moved - starts).max(axis=1)
        reached = np.flatnonzero((misses <= 1) & (moves <= _MOST_MOVE))
        free = np.array([i for i in reached if state_is_free(context.approx, _CHECK_OPTIONS, moved[i])], np.int64)
        contact = context.world.contact(moved[reached[0]]) if len(reached) and not len(free) else None
        if contact and stride <= longest / 8:
            return blocked(context, course, place, moved[reached[0]], contact)
        if contact or not len(reached):
            if (stride := stride / 2) < _SHORTEST:
                return stuck(context, course, here, states[0])
            continue
        free = free if len(free) else reached[:1]
        totals = costs[parents] + np.square((moved - states[parents]) / context.limits.velocity).sum(axis=1) / (
            place - here
        )
        kept = free[_diverse(moved[free], totals[free])]
        states, costs = moved[kept], totals[kept]
        places.append(place)
        layers.append((states, parents[kept]))
        stride = min(longest, stride * min(2.0, 0.7 * _MOST_MOVE / max(moves[kept[0]], 1e-9)))
        stride = max(stride, _SHORTEST)
    return _traced_back(places, layers)


def _is_timeless(task: Task) -> bool:
    return not task.order and tuple(task.window) == (0, 1) and not isinstance(task.map, Torque | Time)


def _spread(course: CartesianProblem, walked: JointPath) -> Array:
    """Return the places of a spline's control points: evenly by the joint motion that the route itself calls for."""
    ways = np.linalg.svd(course.jacobians(walked.states[1:]))[2][:, : course.rank]
    needed = np.linalg.norm(ways @ np.diff(walked.states, axis=0)[:, :, None], axis=(1, 2))
    marks = np.r_[0.0, np.cumsum(needed + _PER_METRE * np.diff(walked.places))]
    travel = np.linalg.norm(np.diff(walked.states, axis=0), axis=1).sum()
    steps = min(max(math.ceil(max(marks[-1], travel) / _SPLINE_STRIDE), _FEWEST), _MOST)
    places = np.asarray(np.interp(np.linspace(0, marks[-1], steps - 1), marks, walked.places))
    for _ in range(_SMOOTHINGS):
        places[1:-1] = (places[:-2] + 2 * places[1:-1] + places[2:]) / 4
    return np.pad(places, 2, mode="edge")


def improved(
    context: PlanningContext, problem: Problem, course: CartesianProblem, walked: JointPath
) -> tuple[JointPath, tuple[Iteration, ...]]:
    """Return postures that are smooth, and clear of obstacles, limits and singularities, with the optimizer's trace."""
    controls = _spread(course, walked)
    guess, steps = Spline(context.start, along(walked.places, walked.states, controls[3:]), 1.0), len(controls) - 3
    places, tau = at_knots(controls), max(shortest_dt(guess, limits_of(context)), SHORTEST_STEP)
    room = np.minimum(_LIMIT_ROOM, (context.limits.upper - context.limits.lower) / 10)
    inside = Bounds(context.limits.lower + room, context.limits.upper - room, MOST_STEP)
    # The usual margin shrinks towards the seed's end, which here is free to move away.
    clear = Collisions(margin=context.parameters.collision_margin, substeps=0, tolerance=_EFFORT.tolerance)
    tasks = (
        *(task for task in given_tasks(problem) if _is_timeless(task) and not problem.steps),
        course.task(places[1:], _FOLLOWING),
        Task(clear, window=(1 - _END_STEPS / steps, 1), precision=math.sqrt(_COLLISION_WEIGHT), name="end_margin"),
        Task(inside, precision=_LIMIT_PRECISION, name="limit_room"),
    )
    changes = {"duration": min(_UNHURRIED * tau * steps, 3600.0), "ramp_time": 0.0, "final_velocity_precision": 0.0}
    if context.parameters.collision_precision < 0:
        changes["collision_precision"] = _COLLISION_WEIGHT
    options = replace(
        ROUGH,
        cost_tolerance=1e-2,
        max_evaluations=_EVALUATIONS,
        max_step=0.3,
        damping=_DAMPING,
        penalty=0.3,
        max_penalty=50.0,
    )
    draft = optimize(
        replace(context, parameters=context.parameters.updated(changes, "request")),
        problem._replace(tasks=tasks, end_tasks=(), can_retime=True),
        SolveSetup(guess, _EFFORT, tau, options),
    )
    return JointPath(places, draft.trajectory.positions), draft.trace


def filled_in(context: PlanningContext, course: CartesianProblem, coarse: JointPath) -> JointPath | CartesianFailure:
    """Return postures on the route at places that resolve its corners, with at least one between any two stops."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    outline = course.route.outline(0.05 * course.near, course.near)
    outline = subdivided(outline, np.full(len(outline) - 1, 2))
    between = subdivided(coarse.places, np.full(len(coarse.places) - 1, _PARTS))
    after = np.clip(outline.searchsorted(between), 1, len(outline) - 1)
    apart = np.minimum(between - outline[after - 1], outline[after] - between) > 0.3 * np.gradient(between)
    places = np.union1d(outline, between[apart])
    guesses = np.clip(CubicSpline(coarse.places, coarse.states)(places), context.limits.lower, context.limits.upper)
    parts = [
        course.settle(context, places[k : k + _CHUNK], guesses[k : k + _CHUNK], _FINE_ITERATIONS, fine=True)
        for k in range(0, len(places), _CHUNK)
    ]
    states, misses = (np.concatenate(each) for each in zip(*parts, strict=True))
    states[0] = context.start.position
    if misses.max() > 1.5:
        last = max(int(np.argmax(misses > 1.5)) - 1, 0)
        return stuck(context, course, places[last], states[last])
    return JointPath(places, states)
