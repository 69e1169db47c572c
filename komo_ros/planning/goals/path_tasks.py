"""What a pose goal asks of the way there, as tasks."""

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.common.residuals import Mode
from komo_ros.common.rotations import axes_around, rotation_vector
from komo_ros.kinematics.engine import FrameStates, KinematicEngine
from komo_ros.kinematics.gauges import QUATERNION, Form
from komo_ros.motion.forms import ENTRIES, FORMS, axis_table
from komo_ros.motion.frame_maps import Axis, Orientation, Position, Segment
from komo_ros.motion.task import Task
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.goals.tool_tasks import tool_tasks
from komo_ros.planning.job import Job
from komo_ros.safety.targets import SINGLE_AXES, PoseChoices, PoseTarget, pose_errors

_ALIKE = 0.02  # share of the tolerance within which two orientations count as one
_DIAGONAL = axes_around(np.ones(3) / np.sqrt(3))


def _straight_line(target: PoseTarget, here: Array) -> Task:
    there, tolerance = target.T_root_target[:3, 3], target.position_tolerance / np.sqrt(3)
    if np.linalg.norm(there - here) < 0.1 * target.position_tolerance:
        return Task(Position(target.frame), mode=Mode.EQUALITY, target=here, tolerance=tolerance, name="straight_line")
    segment = Segment(target.frame, first=here, last=there)
    return Task(segment, mode=Mode.EQUALITY, tolerance=tolerance, name="straight_line")


def _onto_diagonal(offset: Array) -> Array:
    """Return a rotation that takes a vector to the direction (1, 1, 1)."""
    length = np.linalg.norm(offset)
    return np.eye(3) if length < 1e-9 else np.asarray(_DIAGONAL.T @ axes_around(offset / length))


class _Turned:
    """Makes a frame map read the rotation `before @ R @ after`. That changes no bound on its rates."""

    frame: str
    before: Array = np.eye(3)
    after: Array = np.eye(3)

    def _states(self, engine: KinematicEngine, q: Array) -> FrameStates:
        states = engine.frame(self.frame, q)
        rotation = self.before @ states.rotation @ self.after
        return states._replace(rotation=rotation, angular=self.before @ states.angular)


class _TurnedAxis(_Turned, Axis):
    pass


class _TurnedOrientation(_Turned, Orientation):
    pass


FORMS[_TurnedAxis] = lambda each: Form(each.frame, None, axis_table(each.axis), each.before)
FORMS[_TurnedOrientation] = lambda each: Form(each.frame, None, ENTRIES[QUATERNION], each.before, each.after)


def _keep_orientation(target: PoseTarget, start: Array) -> Task:
    """A tolerance holds for each entry, so it allows a cube within the ball that the angle allows.

    The cube is turned to have a corner towards the `start`'s rotation, so that it holds any start in the ball.
    """
    held: _TurnedAxis | _TurnedOrientation
    angle, kept = min(target.orientation_tolerance, np.pi), target.T_root_target[:3, :3]
    if (axis := SINGLE_AXES.get(target.axes)) is not None:
        held = _TurnedAxis(target.frame, axis=np.eye(3)[axis].tolist())
        held.before = _onto_diagonal(start[:, axis] - kept[:, axis])
        value, tolerance = held.before @ kept[:, axis], 2 * np.sin(angle / 2) / np.sqrt(3)
    else:
        held = _TurnedOrientation(target.frame)
        held.before = _onto_diagonal(rotation_vector(start @ kept.T))
        held.after = (held.before @ kept).T
        value, tolerance = np.array([0.0, 0.0, 0.0, 1.0]), np.sin(angle / 2) / np.sqrt(3)
    entries = np.arange(len(value)) < 3  # a quaternion's scalar follows from the rest
    return Task(
        held, mode=Mode.EQUALITY, precision=1.0 * entries, target=value, tolerance=tolerance, name="keep_orientation"
    )


def keepable(job: Job, goal: PoseChoices) -> IntArray:
    """Return the choices whose orientation can be kept from the start, the one nearest to it first.

    That one's is kept, so the others must be near to it.
    """
    angles = pose_errors(job.world.transform(goal.frame, job.start.position), goal.poses, goal.axes)[1]
    if angles.min() >= goal.orientation_tolerance:
        whose = "the goal's" if len(angles) == 1 else "the nearest in any_of"
        raise InvalidInput(
            f"the orientation of '{goal.frame}' cannot be kept: at the start it is {angles.min():.3g} rad from "
            f"{whose}, and orientation_tolerance is {goal.orientation_tolerance:g}"
        )
    order = angles.argsort(kind="stable")
    apart = pose_errors(goal.poses[order[0]], goal.poses[order], goal.axes)[1]
    return np.asarray(order[apart <= _ALIKE * goal.orientation_tolerance])


def path_tasks(job: Job, goal: PoseGoal, target: PoseTarget) -> list[Task]:
    """Return the constraints of `straight_line`, `keep_orientation`, a Cartesian path and a tool speed."""
    tasks = []
    if goal.straight_line:
        tasks.append(_straight_line(target, job.world.transform(goal.frame, job.start.position)[:3, 3]))
    if goal.keep_orientation:
        tasks.append(_keep_orientation(target, job.world.transform(goal.frame, job.start.position)[:3, :3]))
    return tasks + tool_tasks(job, goal, target)
