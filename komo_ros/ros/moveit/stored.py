"""Reads a trajectory that is handed to execute_trajectory, and has it completed and validated."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status, unknown
from komo_ros.description.controllers import Controller
from komo_ros.execution.commands import serving
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages
from komo_ros.ros.moveit.frames import RobotContext
from komo_ros.ros.moveit.records import Code, ExecuteRequest, MoveItError
from komo_ros.ros.moveit.request import RequestScene
from komo_ros.timing.limits import scaled_limits, timing_limits
from komo_ros.timing.retime import completed
from komo_ros.trajectory.trajectory import Trajectory

_MIMIC_ROUNDING = 1e-4  # radians or metres


def _invalid_plan(message: str) -> MoveItError:
    return MoveItError(Code.INVALID_MOTION_PLAN, message)


def planner_for(context: RobotContext, stored: ExecuteRequest) -> Planner:
    """Return the planner of the smallest group that has a trajectory's joints, or those that they mimic."""
    robot, names = context.groups("").robot, stored.trajectory.joint_names
    if stored.bases:
        raise _invalid_plan(f"a multi_dof_joint_trajectory is not supported, and this one moves '{stored.bases[0]}'")
    sources = {j.name: j.mimic.source if j.mimic else j.name for j in robot.joints if j.kind != "fixed"}
    if strangers := [name for name in names if name not in sources]:
        raise _invalid_plan(f"the trajectory names an {unknown('joint', strangers[0], sources)}")
    if not names or len(set(names)) < len(names):
        raise _invalid_plan("the trajectory must name one or more joints, and each once")
    wanted = {sources[name] for name in names}
    groups = {"": context.groups("").joint_names, **robot.groups}
    fitting = [name for name, joints in groups.items() if wanted <= set(joints)]
    return context.groups(min(fitting, key=lambda name: len(groups[name]))) if fitting else context.whole


def _columns(here: RequestScene, message: Any, part: str) -> Array | None:
    """Return a part for the planned joints, or None if the points lack it. Joints that are not named stand still."""
    if part != "positions" and not all(getattr(point, part) for point in message.points):
        return None
    given = checks.array(from_messages.point_rows(message, part), f"the trajectory's {part}", 1e12)
    names, is_position = here.planner.joint_names, part == "positions"
    rows, seen = np.tile(here.q * is_position, (len(given), 1)), set()
    mimics = {joint.name: joint.mimic for joint in here.planner.robot.joints if joint.mimic}
    for name, column in sorted(zip(message.joint_names, given.T, strict=True), key=lambda each: each[0] in mimics):
        source = mimic.source if (mimic := mimics.get(name)) else name
        own = rows[:, names.index(source)]
        if mimic and (source in seen or not mimic.multiplier):
            if is_position and np.abs(mimic.multiplier * own + mimic.offset - column).max() > _MIMIC_ROUNDING:
                raise _invalid_plan(f"'{name}' mimics '{source}', and the trajectory moves it otherwise")
        else:
            own[:] = (column - mimic.offset * is_position) / mimic.multiplier if mimic else column
            seen.add(source)
    return rows


def runnable(here: RequestScene, message: Any) -> Trajectory:
    """Return a JointTrajectory with all its parts. A single point is a straight motion from where the robot is."""
    if not message.points:
        raise _invalid_plan("the trajectory has no point")
    parts = ("positions", "velocities", "accelerations")
    points, velocities, accelerations = (_columns(here, message, part) for part in parts)
    times = np.array([from_messages.seconds(point.time_from_start) for point in message.points])
    assert points is not None
    if len(points) == 1:
        points, times, velocities = np.vstack([here.q, points]), np.r_[0.0, times], None
    times = np.round(times - times[0], 9)
    if times.any() and (np.diff(times) <= 0).any():
        raise _invalid_plan(f"the time of point {(np.diff(times) <= 0).argmax() + 1} is not later than that before it")
    asked = here.planner.parameters.updated(here.request().parameters, "request")
    limits = timing_limits(here.world, scaled_limits(here.world.limits, asked), asked.ramp_time)
    return completed(times if times.any() else None, points, velocities, accelerations, limits)


def checked(here: RequestScene, stored: ExecuteRequest, controllers: Sequence[Controller]) -> Result:
    """Return the valid trajectory to run. If controllers are named, it must need no others."""
    motion, named = runnable(here, stored.trajectory), stored.controllers
    if named and (others := [each.name for each in serving(controllers, motion) if each.name not in named]):
        message = f"controller_names is {', '.join(named)}, but this node runs these joints on '{others[0]}'"
        raise MoveItError(Code.CONTROL_FAILED, message)
    result = here.planner.validate(motion, here.resolved.request.scene, here.held)
    if result.status == Status.NO_SOLUTION:
        raise _invalid_plan(f"the trajectory is not valid: {result.message}")
    message = f"a stored motion of {motion.duration:.3g} s"
    return replace(result, trajectory=motion, message=message) if result.success else result
