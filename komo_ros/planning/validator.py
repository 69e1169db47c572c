"""The judge of trajectories. It reads only the published points, and knows nothing of how they were found."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.proof import FINDING, prove
from komo_ros.collision.world import Contact, World
from komo_ros.common.arrays import Array
from komo_ros.kinematics.kinematics import Limits
from komo_ros.planning.extremes import extremes
from komo_ros.planning.goals import pose_error
from komo_ros.planning.job import Job, PoseTarget
from komo_ros.planning.task_check import task_fault
from komo_ros.planning.trajectory import Trajectory
from komo_ros.planning.watch import WORK_PER_CHECK, Watch

MOST_CLEARANCE = 0.02  # metres; more is not looked for
_POSITION_ROUNDING = 1e-9
_RATE_ROUNDING = 1 + 1e-6


class Verdict(NamedTuple):
    """A fault and its kind (limit, goal, task or collision), or none and the guaranteed clearance."""

    kind: str = ""
    fault: str = ""
    clearance: float = 0.0
    contact: Contact | None = None
    q: Array | None = None


def limit_fault(trajectory: Trajectory, limits: Limits) -> str:
    """Return which limit the curve breaks at any instant, or nothing."""
    spans = extremes(trajectory._pieces, np.diff(trajectory.times))
    excess = np.maximum(limits.lower - spans[0, 0], spans[0, 1] - limits.upper)
    if not excess.max() <= _POSITION_ROUNDING:
        return f"'{trajectory.joint_names[excess.argmax()]}' passes its position limit by {excess.max():.2g}"
    shares = np.abs(spans[1:]).max(axis=1) / (limits.velocity, limits.acceleration, limits.jerk)
    if not shares.max() <= _RATE_ROUNDING:
        order, joint = divmod(int(shares.argmax()), shares.shape[1])
        rate = ("velocity", "acceleration", "jerk")[order]
        return f"'{trajectory.joint_names[joint]}' reaches {shares.max():.4g} times its {rate} limit"
    return ""


def prove_free(
    world: World, trajectory: Trajectory, watch: Watch, enough: float = MOST_CLEARANCE, first_piece: int = 0
) -> Verdict:
    """Prove that no moving pair touches, given that the first state is free. FCL may veto the tightest place."""
    findings, layout, pieces = np.zeros(1, FINDING), world._layout, trajectory._pieces
    findings[0] = (enough, 0.0, -1, first_piece)
    free = True
    while free and findings["piece"][0] < len(pieces):
        watch.check()
        free = prove(layout, pieces, findings, layout.work[0] + WORK_PER_CHECK)
    clearance, where, pair, _ = findings[0].tolist()
    if pair < 0:
        return Verdict(clearance=clearance)
    time = float(np.interp(where, np.arange(len(trajectory.times)), trajectory.times))
    q = trajectory.sample(time)
    if free and not world._fcl_objects_to(pair, q):
        return Verdict(clearance=clearance)
    contact = world._pair_names(pair)
    return Verdict("collision", f"{contact} at {time:.3g} s", 0.0, contact, q)


def _end_fault(job: Job, trajectory: Trajectory) -> str:
    first = trajectory.positions[0], trajectory.velocities[0], trajectory.accelerations[0]
    if not np.array_equal(first, job.start):
        return "it does not begin with the start state"
    if trajectory.velocities[-1].any() or trajectory.accelerations[-1].any():
        return "it does not end at rest"
    if job.parameters.duration and abs(trajectory.duration - job.parameters.duration) > 1e-4:
        return f"it takes {trajectory.duration:.6g} s instead of {job.parameters.duration:.6g}"
    if isinstance(job.goal, PoseTarget):
        metres, radians = pose_error(job, job.goal, trajectory.positions[-1])
        if not (metres <= job.parameters.position_tolerance and radians <= job.parameters.orientation_tolerance):
            return f"'{job.goal.frame}' ends {metres:.3g} m and {radians:.3g} rad from the goal"
    elif job.goal is not None and not (miss := np.abs(trajectory.positions[-1] - job.goal)).max() <= _POSITION_ROUNDING:
        return f"'{trajectory.joint_names[miss.argmax()]}' ends {miss.max():.3g} from the goal"
    return ""


def validate(job: Job, trajectory: Trajectory) -> Verdict:
    """Judge a trajectory against everything that the job asks for."""
    if fault := _end_fault(job, trajectory):
        return Verdict("goal", fault)
    if fault := limit_fault(trajectory, job.limits):
        return Verdict("limit", fault)
    if fault := task_fault(job, trajectory):
        return Verdict("task", fault)
    return prove_free(job.world, trajectory, job.watch, max(MOST_CLEARANCE, job.parameters.collision_margin))
