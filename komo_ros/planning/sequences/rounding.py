"""Passing goals in motion on the motions' own paths: their corners are rounded, and TOPP times them as one.

Each motion keeps its own limits on its part of the path. The one spline is then cut into a trajectory for each.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy  # which imports its slow parts only when they are used

from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.planning.base.request import PoseGoal, Result
from komo_ros.planning.goals.pose_ik import tight_tolerances
from komo_ros.planning.pipeline.pipeline import with_costs
from komo_ros.planning.sequences.corners import RoundedPath
from komo_ros.planning.sequences.runs import Refusal, RestingMotion, judged, slower_than_stopping, step_count
from komo_ros.planning.tuning import BLENDING, ROUNDING
from komo_ros.tasks.frame_maps import LEVER, OnCartesianPath, relative_transform
from komo_ros.timing.rescale import rescale, with_dt
from komo_ros.timing.topp import Discretization, GeometricPath, SectionLimits, time_parameterize
from komo_ros.timing.tuning import TUNING as TIMING
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import APART, Trajectory, from_spline
from komo_ros.validation.blends import BlendedPathConstraint, BlendSphere
from komo_ros.validation.requirements import PoseGoalConstraint
from komo_ros.validation.task_checks import TaskConstraint

_ANY_SPEED = 1e3  # metres a second along the path; the limits of the joints and the frames bind long before
_BUMP = np.polynomial.Polynomial([1.0, 0.0, -1.0]) ** 4  # one at zero, and flat to the third order at one


def _frame_of(motion: RestingMotion) -> tuple[str, str | None] | None:
    """Return the frame that a motion's blend radii are about, and its base."""
    if isinstance(goal := motion.item.goal, PoseGoal):
        return goal.frame, goal.workpiece
    return (motion.item.region.tip, None) if motion.item.region else None


def blend_spheres(before: RestingMotion, after: RestingMotion) -> list[BlendSphere]:
    """Return the sphere of each motion's frame, around where that would stop between the two; or none."""
    if not (radius := before.item.blend_radius):
        return []
    world, q, spheres = before.context.world, before.trajectory.positions[-1], []
    for own, other in ((before, after), (after, before)):
        frames = _frame_of(own) or _frame_of(other)
        assert frames is not None
        spheres.append(BlendSphere(*frames, relative_transform(world, *frames, q)[:3, 3], radius))
    return spheres


def _with_spheres(motion: RestingMotion, first: BlendSphere | None, last: BlendSphere | None) -> RestingMotion:
    """Return a motion that is held to its path only outside these, and that may end anywhere within the last."""
    if not (first or last):
        return motion
    asked, line = motion.problem.requirements, motion.trajectory.positions[[0, -1]]
    constraints = [
        BlendedPathConstraint(each.task.map, first, last)
        if isinstance(each, TaskConstraint) and isinstance(each.task.map, OnCartesianPath)
        else each
        for each in asked.constraints
    ]
    constraints += [BlendedPathConstraint(line, first, last)] * motion.item.is_point_to_point
    if last:
        (T_base_center := np.eye(4))[:3, 3] = last.center
        asked = asked._replace(target=PoseGoalConstraint(last.frame, T_base_center, 0, last.radius, np.pi, last.base))
    return motion._replace(problem=motion.problem._replace(requirements=asked._replace(constraints=tuple(constraints))))


def _discretization(motions: Sequence[RestingMotion], growth: float) -> Discretization:
    """Measure the spline's error in shares of what each tool and the joints may deviate by."""
    world, paths = motions[0].context.world, [motion.path for motion in motions if motion.path]
    tools = {(path.tool.frame, path.tool.relative_to, *path.tool.columns): path.tool for path in paths}.values()
    metres, radians = np.min([tight_tolerances(motion.context) for motion in motions], axis=0)

    def coordinates(q: Array) -> Array:
        near = ROUNDING.spline_share * min(metres, LEVER * radians)
        return np.hstack([q / ROUNDING.joint_deviation, *(tool.values(world, q) / near for tool in tools)])

    most = int(min(growth * step_count(motions), sizes.STEPS * len(motions)))
    return Discretization(coordinates, 1.0, max_steps=most - (len(motions) - 1))  # each goal may split a step


def _phases(s: Array, goals: Array) -> list[float]:
    """Return after how many steps a spline, whose control points are at `s`, comes to each of `goals`."""
    curve = scipy.interpolate.BSpline(np.arange(-3.0, len(s) + 1), s, 3)
    return [
        scipy.optimize.brentq(lambda phase, goal: curve(phase) - goal, 0, len(s) - 3, args=(goal,)) for goal in goals
    ]


def _cut(motions: Sequence[RestingMotion], spline: Spline, phases: Sequence[float]) -> list[Trajectory]:
    """Return each motion's part of a spline. Near a goal with no blend radius, it is moved to pass that exactly."""
    whole, joins = from_spline(motions[0].trajectory.joint_names, spline), [0.0]
    for motion, phase in zip(motions, phases, strict=False):
        time, knot = round(phase * spline.dt, 9), whole.times[round(phase)]
        joins.append(knot if abs(time - knot) < (APART if motion.item.blend_radius else TIMING.min_dt) else time)
    joins.append(whole.times[-1])
    times = np.union1d(whole.times, joins)
    rows, indices = np.array([whole.sample(times, order) for order in range(3)]), times.searchsorted(joins)
    for k, motion in enumerate(motions[:-1], 1):
        if not motion.item.blend_radius:
            q = motion.trajectory.positions[-1]
            width = min(ROUNDING.correction_steps * spline.dt, *np.diff(joins[k - 1 : k + 2]))
            shares, miss = (times - joins[k]) / width, q - rows[0, indices[k]]
            is_near = np.abs(shares) < 1
            for order, part in enumerate(rows):
                part[is_near] += np.outer(_BUMP.deriv(order)(shares[is_near]) / width**order, miss)
            rows[0, indices[k]] = q
    parts = (slice(first, last + 1) for first, last in itertools.pairwise(indices))
    return [Trajectory(whole.joint_names, np.round(times[part] - times[part][0], 9), *rows[:, part]) for part in parts]


def _timed(
    motions: Sequence[RestingMotion], path: GeometricPath, goals: Array, wanted: Discretization
) -> list[Trajectory]:
    context, limits = motions[0].context, [motion.problem.timing(motion.context) for motion in motions]
    sections = list(map(SectionLimits, [0.0, *goals], limits))
    timed = time_parameterize(path, np.full(len(path.s), _ANY_SPEED), sections, wanted, context.clock.check)
    spans = np.array([motion.context.bounds[:2] for motion in motions])
    controls = timed.spline.controls.clip(spans[:, 0].min(axis=0), spans[:, 1].max(axis=0))
    controls[-3:] = motions[-1].trajectory.positions[-1]
    spline, phases = with_dt(Spline(context.start, controls, 0.0), timed.spline.dt), _phases(timed.s, goals)
    parts = zip(_cut(motions, spline, phases), limits, strict=True)
    factor = max(rescale(part, own).duration / part.duration for part, own in parts) * BLENDING.spare_time
    return _cut(motions, with_dt(spline, factor * spline.dt), phases)


def _unsuited(motions: Sequence[RestingMotion]) -> Refusal | None:
    for number, motion in enumerate(motions):
        if not motion.problem.takes_any_timing:
            cause = "a moving start, duration, steps or a task"
            return Refusal(number, f"{cause} fixes the timing of step {motion.item.step}")
        if motion.goes_nowhere:
            return Refusal(number, f"step {motion.item.step} goes nowhere")
    return None


def rounded(motions: Sequence[RestingMotion], growth: float) -> list[Result] | Refusal:
    """Return motions that pass all goals but the last. Around one that is refused, the windows shrink.

    They may have `growth` times as many steps as they have now.
    """
    if refusal := _unsuited(motions):
        return refusal
    spheres = [blend_spheres(*pair) for pair in itertools.pairwise(motions)]
    firsts, lasts = ([pair[side] if pair else None for pair in spheres] for side in (1, 0))
    held = list(map(_with_spheres, motions, [None, *firsts], [*lasts, None]))
    path, tries = RoundedPath(motions, spheres), np.zeros(len(motions), np.int64)
    while True:
        motions[0].context.clock.enter("optimize")
        shares = np.take(ROUNDING.retries, np.maximum(tries[:-1], tries[1:])).tolist()
        wanted = _discretization(motions, growth)._replace(refinement=2.0 if tries.max() > 1 else 1.0)
        timings = [_timed(motions, *each, wanted) for each in path.with_windows(shares)]
        for trajectories in sorted(timings, key=lambda parts: sum(part.duration for part in parts)):
            if not isinstance(results := judged(held, trajectories), Refusal):
                slower = None if any(spheres) else slower_than_stopping(motions, trajectories)
                pairs = zip(results, motions, strict=True)
                return slower or [with_costs(new, old.result.report, old.result.trace) for new, old in pairs]
        assert isinstance(results, Refusal)
        tries[results.number] += 1
        if tries.max() == len(ROUNDING.retries):
            return results
