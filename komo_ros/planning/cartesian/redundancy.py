"""IK along a Cartesian path, and redundancy resolution.

`ik_along_path` solves IK stride by stride: for the least joint motion, or as a beam search over the null space.
`optimize_redundancy` then optimizes the redundant joints over the whole path at once, and `densified` solves states
densely enough to be timed.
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
    make_cartesian_problem,
    stuck,
    tasks_on_the_way,
    too_heavy,
)
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.trajopt.formulation import CollisionResolution
from komo_ros.planning.trajopt.solve import ROUGH, SolveSetup, optimize
from komo_ros.planning.tuning import CARTESIAN, TRAJOPT
from komo_ros.tasks.collision_maps import Collisions
from komo_ros.tasks.frame_maps import OnCartesianPath
from komo_ros.tasks.joint_maps import Bounds, Time, Torque
from komo_ros.tasks.task import Task
from komo_ros.timing.rescale import shortest_dt
from komo_ros.timing.tuning import TUNING as TIMING
from komo_ros.trajectory.cartesian_path import along, subdivided
from komo_ros.trajectory.spline import Spline, at_knots

_CHECK_OPTIONS = MotionCheckOptions(2e-5, 0.0, 0.04)
_RESOLUTION = CollisionResolution(1, 0.002, 1.0)
_OPTIONS = replace(ROUGH, cost_tolerance=1e-2, max_step=0.3, damping=1e-4, penalty=0.3, max_penalty=50.0)
_CHUNK = 4096  # states whose Jacobians are in memory at once


def _perturbed(context: PlanningContext, states: Array, null_spaces: Array, size: float) -> Array:
    """Return the states, and then three copies that have moved at random in their `null_spaces` (P, k, n)."""
    mix = context.rng.generator.normal(size=(3, len(states), 1, null_spaces.shape[1]))
    mix[1] = -mix[0]
    mix *= size / np.linalg.norm(mix, axis=3, keepdims=True)
    mix[2] *= 0.4
    moved = (states + (mix @ null_spaces)[:, :, 0]).reshape(-1, states.shape[1])
    return np.vstack([states, np.clip(moved, context.limits.lower, context.limits.upper)])


def _diverse(states: Array, costs: Array) -> IntArray:
    """Return the cheapest state, and those furthest from each other. Of two that are alike, the cheaper stays."""
    order = costs.argsort()
    gaps = np.linalg.norm(states[order, None] - states[order], axis=2)
    distinct = ~np.tril(gaps < CARTESIAN.alike, -1).any(axis=1)
    chosen, nearest = [0], gaps[0] * distinct
    while len(chosen) < CARTESIAN.beam_width and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, gaps[chosen[-1]])
    return order[chosen]


def _traced_back(s: list[float], layers: list[tuple[Array, IntArray]]) -> JointPath:
    states, index = [], 0
    for layer, parents in reversed(layers):
        states.append(layer[index])
        index = parents[index]
    return JointPath(np.array(s), np.array(states[::-1]))


def ik_in_one_call(context: PlanningContext, cartesian: CartesianProblem) -> JointPath | None:
    """Return states along a short path, all found in one call, if they join up. They may collide."""
    for stride in (CARTESIAN.stride, CARTESIAN.stride / 8):
        s = np.linspace(0, cartesian.path.length, min(int(cartesian.path.length / stride) + 3, CARTESIAN.batch_states))
        starts = np.tile(context.start.position, (len(s), 1))
        states, misses = cartesian.projected(context, s, starts, CARTESIAN.iterations, chained=True)
        if misses.max() <= 1 and np.abs(np.diff(states, axis=0)).max() <= CARTESIAN.max_move:
            return JointPath(s, states)
    return None


def ik_along_path(context: PlanningContext, cartesian: CartesianProblem, breadth: int) -> JointPath | CartesianFailure:
    """Return free states from the start to the end of the path, or what stopped the last of them.

    At a `breadth` of zero one state moves as little as it can. Above it many spread out, and faster for each more.
    """
    longest = CARTESIAN.stride / 2 ** max(breadth - 1, 0)
    at_singularity = CARTESIAN.loose_stride if cartesian.is_loose else CARTESIAN.singular_stride
    states, costs, stride = context.start.position[None], np.zeros(1), longest
    s, layers = [0.0], [(states, np.zeros(1, np.int64))]
    while (here := s[-1]) < cartesian.path.length:
        context.clock.check()
        _, gains, directions = np.linalg.svd(cartesian.jacobians(states))
        stride = min(stride, max(0.5 * gains[0, cartesian.rank - 1], at_singularity))
        left = cartesian.path.length - here
        ahead = cartesian.path.length if left <= stride else here + min(stride, left / 2)
        spread = CARTESIAN.null_space_step * (ahead - here) / longest
        starts = _perturbed(context, states, directions[:, cartesian.rank :], spread) if breadth else states
        lost = directions[0, : cartesian.rank][gains[0, : cartesian.rank] < CARTESIAN.singular_value]
        if len(lost) and (not here or stride < CARTESIAN.singular_stride):
            # No gradient says which way a straight elbow should bend, so both are tried.
            nudged = states + CARTESIAN.nudge * np.vstack([lost, -lost])[:, None]
            starts = np.vstack([starts, *np.clip(nudged, context.limits.lower, context.limits.upper)])
        moved, misses = cartesian.projected(context, np.array([ahead]), starts, CARTESIAN.iterations)
        parents, moves = np.arange(len(starts)) % len(states), np.abs(moved - starts).max(axis=1)
        reached = np.flatnonzero((misses <= 1) & (moves <= CARTESIAN.max_move))
        if (dynamics := context.timing.dynamics) and len(reached):
            is_light = dynamics.holding_shares(moved[reached]).max(axis=1) <= 1
            if not is_light.any() and (failure := too_heavy(context, ahead, moved[reached[0]])):
                return failure
            reached = reached[is_light]
        free = np.array([i for i in reached if state_is_free(context.approx, _CHECK_OPTIONS, moved[i])], np.int64)
        contact = context.world.contact(moved[reached[0]]) if len(reached) and not len(free) else None
        if contact and stride <= longest / 8:
            return blocked(context, cartesian, ahead, moved[reached[0]], contact)
        if contact or not len(reached):
            if (stride := stride / 2) < CARTESIAN.min_stride:
                return stuck(context, cartesian, here, states[0])
            continue
        free = free if len(free) else reached[:1]
        motion = np.square((moved - states[parents]) / context.limits.velocity).sum(axis=1)
        totals = costs[parents] + motion / (ahead - here)
        kept = free[_diverse(moved[free], totals[free])]
        states, costs = moved[kept], totals[kept]
        s.append(ahead)
        layers.append((states, parents[kept]))
        stride = min(longest, stride * min(2.0, 0.7 * CARTESIAN.max_move / max(moves[kept[0]], 1e-9)))
        stride = max(stride, CARTESIAN.min_stride)
    return _traced_back(s, layers)


def is_dead_end(context: PlanningContext, problem: Problem, path: OnCartesianPath, failure: CartesianFailure) -> bool:
    """Return whether the path has a pose just past a failure for which IK from many starts finds no free state.

    A search for other postures, which takes ten to thirty times as long as a plan, would then fail there too.
    """
    if failure.s is None or path.cartesian_path.half_turns:  # the other way round has other poses
        return False
    cartesian = replace(make_cartesian_problem(context, problem, path.tool, path.cartesian_path), is_loose=True)
    if not cartesian.is_redundant:  # it has no other postures to search
        return False
    count, limits = CARTESIAN.dead_end_starts, context.limits
    spread = np.linspace(0, np.pi, count)[:, None] * np.random.default_rng(0).uniform(-1, 1, (count, len(failure.q)))
    starts = np.clip(failure.q + spread, limits.lower, limits.upper)
    for s in np.unique(np.minimum(failure.s + np.array(CARTESIAN.reach_ahead), cartesian.path.length)):
        states, misses = cartesian.projected(context, np.array([s]), starts, CARTESIAN.reach_iterations)
        reached = states[misses <= 1]
        is_free = any(state_is_free(context.approx, _CHECK_OPTIONS, q) for q in reached)
        if not is_free and (not len(reached) or context.world.contact(reached[0])):
            return True
    return False


def _is_timeless(task: Task) -> bool:
    return not task.order and tuple(task.window) == (0, 1) and not isinstance(task.map, Torque | Time)


def _spread(cartesian: CartesianProblem, found: JointPath) -> Array:
    """Return s at a spline's control points: spaced evenly by the joint motion that the path itself calls for."""
    directions = np.linalg.svd(cartesian.jacobians(found.states[1:]))[2][:, : cartesian.rank]
    needed = np.linalg.norm(directions @ np.diff(found.states, axis=0)[:, :, None], axis=(1, 2))
    lengths = np.r_[0.0, np.cumsum(needed + CARTESIAN.radians_per_metre * np.diff(found.s))]
    travel = np.linalg.norm(np.diff(found.states, axis=0), axis=1).sum()
    fewest, most = CARTESIAN.spline_steps
    steps = min(max(math.ceil(max(lengths[-1], travel) / CARTESIAN.spline_stride), fewest), most)
    s = np.asarray(np.interp(np.linspace(0, lengths[-1], steps - 1), lengths, found.s))
    for _ in range(CARTESIAN.smoothings):
        s[1:-1] = (s[:-2] + 2 * s[1:-1] + s[2:]) / 4
    return np.pad(s, 2, mode="edge")


def optimize_redundancy(
    context: PlanningContext, problem: Problem, cartesian: CartesianProblem, found: JointPath
) -> tuple[JointPath, tuple[Iteration, ...]]:
    """Return states that are smooth, and clear of obstacles, limits and singularities, with the optimizer's trace."""
    controls = _spread(cartesian, found)
    guess, steps = Spline(context.start, along(found.s, found.states, controls[3:]), 1.0), len(controls) - 3
    s, dt = at_knots(controls), max(shortest_dt(guess, context.timing), TIMING.min_dt)
    room = np.minimum(CARTESIAN.limit_room, (context.limits.upper - context.limits.lower) / 10)
    inside = Bounds(context.limits.lower + room, context.limits.upper - room, TRAJOPT.max_step)
    # The usual margin shrinks towards the initial guess's end, which here is free to move away.
    clear = Collisions(margin=context.parameters.collision_margin, substeps=0, tolerance=_RESOLUTION.tolerance)
    ending = 1 - CARTESIAN.end_steps / steps, 1
    tasks = (
        *(task for task in tasks_on_the_way(problem, cartesian.tool) if _is_timeless(task) and not problem.steps),
        cartesian.task(s[1:], CARTESIAN.path_tolerance),
        Task(clear, window=ending, precision=math.sqrt(CARTESIAN.collision_weight), name="end_margin"),
        Task(inside, precision=CARTESIAN.limit_weight, name="limit_room"),
    )
    changes = {
        "duration": min(CARTESIAN.slowdown * dt * steps, 3600.0),
        "ramp_time": 0.0,
        "final_velocity_precision": 0.0,
    }
    if context.parameters.collision_precision < 0:
        changes["collision_precision"] = CARTESIAN.collision_weight
    goal = problem.goal
    at_end = goal.tasks_at(context, found.states[-1]) if isinstance(goal, ResolvedPoseGoal) and goal.preferences else []
    optimized = optimize(
        replace(context, parameters=context.parameters.updated(changes, "request")),
        problem._replace(tasks=tasks, end_tasks=[task for task in at_end if task.name == "posture"], can_retime=True),
        SolveSetup(guess, _RESOLUTION, dt, _OPTIONS),
    )
    return JointPath(s, optimized.trajectory.positions), optimized.trace


def densified(context: PlanningContext, cartesian: CartesianProblem, coarse: JointPath) -> JointPath | CartesianFailure:
    """Return states on the path, dense enough to resolve its corners, with at least one between any two stops."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    breakpoints = cartesian.path.breakpoints(0.05 * cartesian.near, cartesian.near)
    breakpoints = subdivided(breakpoints, np.full(len(breakpoints) - 1, 2))
    between = subdivided(coarse.s, np.full(len(coarse.s) - 1, CARTESIAN.parts))
    after = np.clip(breakpoints.searchsorted(between), 1, len(breakpoints) - 1)
    apart = np.minimum(between - breakpoints[after - 1], breakpoints[after] - between) > 0.3 * np.gradient(between)
    s = np.union1d(breakpoints, between[apart])
    guesses = np.clip(CubicSpline(coarse.s, coarse.states)(s), context.limits.lower, context.limits.upper)
    parts = [
        cartesian.projected(context, s[k : k + _CHUNK], guesses[k : k + _CHUNK], CARTESIAN.fine_iterations, fine=True)
        for k in range(0, len(s), _CHUNK)
    ]
    states, misses = (np.concatenate(each) for each in zip(*parts, strict=True))
    states[0] = context.start.position
    if misses.max() > 1.5:
        last = max(int(np.argmax(misses > 1.5)) - 1, 0)
        return stuck(context, cartesian, s[last], states[last])
    return JointPath(s, states)
