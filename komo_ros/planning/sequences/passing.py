"""What the optimizer is asked for at a goal that is passed in motion, and on a Cartesian line that leads to one."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.common.numerics import Mode, turned
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.planning.base.context import SLACK, PlanningContext
from komo_ros.planning.base.request import JointGoal, NamedGoal, PoseGoal
from komo_ros.planning.goals.goal import ResolvedGoal, named_state
from komo_ros.planning.goals.pose_goal import END, ResolvedPoseGoal
from komo_ros.planning.goals.pose_ik import tight_tolerances
from komo_ros.planning.sequences.end_states import is_moved
from komo_ros.planning.sequences.resolve import SequenceItem
from komo_ros.planning.tuning import BLENDING, GOALS
from komo_ros.tasks.frame_maps import LEVER, OnCartesianPath, relative_states, relative_transform
from komo_ros.tasks.joint_maps import JointState
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import TaskMap
from komo_ros.validation.requirements import SINGLE_AXES, PoseGoalConstraint

# The planes that are normal to a cube's faces, edges and corners make a polytope inside the unit ball. Unlike the ball
# itself, it shows the optimizer its bounds from the middle.
_NORMALS = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0)
_FACES = 1.13 * _NORMALS / np.linalg.norm(_NORMALS, axis=1, keepdims=True)


class ToleranceRegion(TaskMap):
    """The share of a pose's tolerances that a frame uses, towards each face of a polytope. Up to one is within them."""

    def __init__(self, goal: PoseGoalConstraint) -> None:
        self._goal = goal
        self._columns = [SINGLE_AXES[goal.axes]] if goal.axes in SINGLE_AXES else [0, 1, 2] * bool(goal.axes)
        # The sum of each wanted axis crossed with the frame's is the sine of the turn, and twice that for three.
        self._sine = np.sin(min(goal.orientation_tolerance, 1.0)) * (1 + (len(self._columns) > 1))

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        frame, T, _, metres, _, base = self._goal
        states = relative_states(engine, frame, base, q)
        turn, rates = np.zeros_like(states.position), np.zeros_like(states.angular)
        for k in self._columns:
            axes, cross = states.rotation[:, :, k], np.cross(np.eye(3), T[:3, k]) / self._sine
            turn, rates = turn + axes @ cross.T, rates + cross @ turned(states.angular, axes)
        values = np.hstack([(states.position - T[:3, 3]) @ _FACES.T / metres, turn @ _FACES.T])
        return values, np.concatenate([_FACES @ states.linear / metres, _FACES @ rates], axis=1)


class Passage(NamedTuple):
    """Where a goal is passed: within some regions, or with none at exactly the state `q`."""

    q: Array
    resting: NDArray[np.bool_]  # the joints that are then at a position limit, and so cannot be in motion
    regions: tuple[ToleranceRegion, ...] = ()

    def tasks(self, stiffness: float) -> list[Task]:
        """Return the constraints on a motion's last step. `stiffness` is the precision of a joint's position."""
        if not self.regions:
            return [Task(JointState(), mode=Mode.EQUALITY, window=END, precision=stiffness, target=self.q[None])]
        share, precision = BLENDING.tolerance_share, SLACK / BLENDING.tolerance_slack
        return [
            Task(region, mode=Mode.INEQUALITY, window=END, precision=precision, target=share, name="goal_tolerance")
            for region in self.regions
        ]


def _is_measured_from_start(context: PlanningContext, item: SequenceItem) -> bool:
    """Return whether a motion's goal or path would be another, if it began elsewhere."""
    match goal := item.goal:
        case NamedGoal(name):
            return not set(context.world.joint_names) <= set(named_state(context, name))
        case JointGoal(joints):
            return hasattr(joints, "keys") and not set(context.world.joint_names) <= set(joints)
    is_line = goal.depart or goal.straight_line or goal.cartesian or goal.through
    return bool(is_line or is_moved(context, goal.relative_to) or (goal.keep_orientation and not goal.align_axes))


def _kept_axes(context: PlanningContext, item: SequenceItem, q: Array) -> Iterator[ToleranceRegion]:
    """Yield the region that keeps what a goal's `max_tilt` or `keep_orientation` is measured from as it is at `q`."""
    if isinstance(goal := item.goal, PoseGoal) and (goal.max_tilt is not None or goal.keep_orientation):
        radians, axes = GOALS.segment_play * tight_tolerances(context)[1], 7 if goal.keep_orientation else 4
        if goal.max_tilt and not goal.keep_orientation:
            radians = GOALS.tilt_turn * goal.max_tilt
        T_base_frame = relative_transform(context.world, goal.frame, goal.workpiece, q)
        yield ToleranceRegion(PoseGoalConstraint(goal.frame, T_base_frame, axes, np.inf, radians, goal.workpiece))


def passage(
    contexts: Sequence[PlanningContext], items: Sequence[SequenceItem], goal: ResolvedGoal, q: Array
) -> Passage:
    """Return where the first of two steps may pass its `goal`, which it reaches at `q` when it stops there."""
    context, own = contexts[0], items[0].goal
    if isinstance(goal, ResolvedPoseGoal) and isinstance(own, PoseGoal):
        is_exact = own.approach or own.straight_line or own.cartesian or own.through or goal.reference
        if not is_exact and not _is_measured_from_start(context, items[1]):
            region = ToleranceRegion(goal.choices.one(goal.choices.nearest(context.world, q)))
            kept = [each for item in items for each in _kept_axes(context, item, q)]
            return Passage(q, np.zeros(len(q), bool), (region, *kept))
    room = np.min([np.minimum(q - each.limits.lower, each.limits.upper - q) for each in contexts], axis=0)
    return Passage(q, room < BLENDING.at_limit)


class _OffPath(TaskMap):
    """A tool's offset from the nearest point of its Cartesian path, which leaves the timing to the optimizer."""

    def __init__(self, path: OnCartesianPath) -> None:
        curve, self._tool = path.cartesian_path, path.tool
        self._points = self._tool.of(*curve.at(np.linspace(0, curve.length, BLENDING.path_points)))

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        (values, jacobian), edges = self._tool.evaluate(engine, q), np.diff(self._points, axis=0)
        offsets, squares = values[:, None] - self._points[:-1], np.square(edges).sum(axis=1) + 1e-30
        shares = (offsets * edges).sum(axis=2) / squares
        offsets -= np.clip(shares, 0, 1)[:, :, None] * edges
        rows, nearest = np.arange(len(q)), np.square(offsets).sum(axis=2).argmin(axis=1)
        is_along = abs(nearest + shares[rows, nearest] - len(edges) / 2) < len(edges) / 2
        tangents = (edges[nearest] * (is_along / np.sqrt(squares[nearest]))[:, None])[:, :, None]
        return offsets[rows, nearest], jacobian - tangents * (tangents.transpose(0, 2, 1) @ jacobian)


def on_path(task: Task) -> Task:
    """Return a task as the optimizer can read it. That changes only a Cartesian path, which must have no corners."""
    if not isinstance(path := task.map, OnCartesianPath):
        return task
    tolerance = BLENDING.path_share * min(path.tolerances[0], LEVER * path.tolerances[1])
    return Task(_OffPath(path), mode=Mode.EQUALITY, tolerance=tolerance, name=task.name)
