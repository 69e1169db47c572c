"""The request and the result of `Planner.inverse_kinematics_batch`."""

import contextlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.common.numerics import matrices_of
from komo_ros.description.shapes import Pose, odd_quaternion
from komo_ros.ik.tuning import BATCH_IK
from komo_ros.jit.vectors import Rng
from komo_ros.planning.base.context import (
    GroupModel,
    PlanningContext,
    RequestClock,
    Timeout,
    require_within,
    rules_of,
    split_values,
    within_ranges,
)
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import PoseGoal, Request, Result
from komo_ros.planning.base.warnings import effort_warnings, fixed_contact_warnings, with_warnings
from komo_ros.planning.goals.batch_ik import BatchIk
from komo_ros.planning.tuning import REQUESTS
from komo_ros.timing.limits import scaled_limits
from komo_ros.trajectory.spline import Start
from komo_ros.validation.requirements import PoseSetConstraint

MOST_POSES = 1_000_000


@dataclass(frozen=True, eq=False)
class IkBatchResult:
    """A row for each pose. `positions` are in the order of the planner's `joint_names`, and NaN if not `solved`.

    `statuses` holds the `Status` of each pose: SUCCESS, GOAL_UNREACHABLE, GOAL_IN_COLLISION if every state found
    collides, or GOAL_OUT_OF_LIMITS if every free one lacks the torque. A pose that a cancel left open is CANCELLED, and
    one that a deadline left open is NO_SOLUTION.
    """

    solved: NDArray[np.bool_]
    positions: Array
    statuses: NDArray[np.uint8]
    warnings: tuple[str, ...] = ()


def pose_rows(poses: object) -> Array:
    """Return poses (n, 7) as floats, or refuse them."""
    with contextlib.suppress(TypeError):
        sizes.require_at_most(len(poses), MOST_POSES, "poses")  # type: ignore[arg-type]
    rows = checks.array(poses, "the poses")
    if rows.shape != (0,) and (rows.ndim != 2 or rows.shape[1] != 7):
        raise InvalidInput(f"the poses must have the shape (n, 7), a position and then x, y, z, w, not {rows.shape}")
    rows = rows.reshape(-1, 7)
    if (is_zero := np.linalg.norm(rows[:, 3:], axis=1) < 1e-9).any():
        raise InvalidInput(f"the orientation of pose {is_zero.argmax()} must not be zero")
    return rows


def pose_matrices(rows: Array) -> Array:
    """Return poses (n, 7) as transforms (n, 4, 4)."""
    T = np.tile(np.eye(4), (len(rows), 1, 1))
    T[:, :3, :3], T[:, :3, 3] = matrices_of(rows[:, 3:]), rows[:, :3]
    return T


def _pose_warnings(rows: Array) -> list[str]:
    """Tell of the worst quaternion and of the furthest position, if they look like mistakes."""
    norms, distances, warnings = np.linalg.norm(rows[:, 3:], axis=1), np.linalg.norm(rows[:, :3], axis=1), []
    if len(rows) and odd_quaternion(Pose(orientation=rows[i := np.abs(norms - 1).argmax(), 3:].tolist())):
        warnings.append(f"pose {i} has a quaternion of norm {norms[i]:.3g}; each is read as x, y, z, w and scaled to 1")
    if len(rows) and distances[i := distances.argmax()] > REQUESTS.far_distance:
        warnings.append(f"pose {i} is {distances[i]:.4g} m from the origin; positions are in metres, not millimetres")
    return warnings


def _context(group: GroupModel, request: Request, parameters: Parameters, clock: RequestClock) -> PlanningContext:
    """No motion begins at the start, so it need not be free."""
    q, locked = split_values(group.kinematics, request.start, "the start")
    world, tolerance = group.world(request.scene, locked, clock.check), parameters.start_tolerance
    require_within(world.kinematics, q, tolerance, Status.START_OUT_OF_LIMITS, "the start", hard=True)
    world = within_ranges(world, q, request.joint_ranges, np.inf) if request.joint_ranges else world
    world = world.with_rules(rules_of(parameters)).unculled_for(q, 2 * parameters.collision_margin)
    start = Start(q, np.zeros(len(q)), np.zeros(len(q)))
    limits = scaled_limits(world.limits, parameters, start)
    return PlanningContext(world, parameters, start, limits, clock, Rng(parameters.seed))


def solve_poses(
    group: GroupModel, request: Request, rows: Array, parameters: Parameters, clock: RequestClock
) -> IkBatchResult:
    """Solve poses (n, 7) for the frame and the axes of a request's goal, a block at a time, which bounds the memory."""
    goal = request.goal
    assert isinstance(goal, PoseGoal)
    positions, statuses = np.full((len(rows), len(group.kinematics.joint_names)), np.nan), np.zeros(len(rows), np.uint8)
    warnings = _pose_warnings(rows)
    try:
        context = _context(group, request, parameters, clock)
        context.world.kinematic_tree.placement(goal.frame)  # refuses an unknown name
        warnings += fixed_contact_warnings(context.world.fixed_contacts(clock.check)) + effort_warnings(context)
        tolerances = parameters.position_tolerance, parameters.orientation_tolerance
        for first in range(0, len(rows), BATCH_IK.block):
            block = slice(first, first + BATCH_IK.block)
            poses = PoseSetConstraint(goal.frame, pose_matrices(rows[block]), int(goal.align_axes), *tolerances)
            batch = BatchIk(context, poses)
            try:
                while batch.is_open.any():
                    batch.next_round()
            finally:
                is_decided = ~batch.is_open | (batch.statuses == Status.SUCCESS)
                positions[block], statuses[block] = batch.positions, batch.statuses * is_decided
    except Timeout:
        warnings.append(f"the deadline of {clock.deadline:g} s left {np.count_nonzero(statuses == 0):,} poses open")
        statuses[statuses == 0] = Status.NO_SOLUTION
    except Failure as error:
        if error.status != Status.CANCELLED:
            raise
        statuses[statuses == 0] = Status.CANCELLED
    doubts = with_warnings(Result(status=Status.SUCCESS, message=""), group.kinematics, request).warnings
    return IkBatchResult(statuses == Status.SUCCESS, positions, statuses, (*doubts, *warnings))
