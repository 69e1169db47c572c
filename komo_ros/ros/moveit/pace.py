"""The limits that a request leaves, and holding a link to its Cartesian limits."""

from dataclasses import replace

import numpy as np

from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.common import checks
from komo_ros.common.errors import Failure, Status
from komo_ros.kinematics.kinematics import Limits
from komo_ros.planning.base.request import Request, Result
from komo_ros.ros.moveit.records import Pace
from komo_ros.ros.moveit.request import RequestScene
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.timing.retime import slowed
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.path_checks import speed_violation, speeds

_SAMPLES, _SPARE = 12, 1.01  # of each piece; and room for the proof


def limits_of(here: RequestScene, request: Request) -> Limits:
    """Return the limits under a request's scalings and the ramp time."""
    asked, own = here.planner.parameters.updated(request.parameters, "request"), here.world.limits
    acceleration = own.acceleration * asked.acceleration_scaling
    jerk = np.minimum(own.jerk, acceleration / asked.ramp_time) if asked.ramp_time else own.jerk
    return own._replace(velocity=own.velocity * asked.velocity_scaling, acceleration=acceleration, jerk=jerk)


def speed_limit(here: RequestScene, pace: Pace) -> FrameSpeed | None:
    """Return the limit, if there is one."""
    speed = checks.number(pace.speed, "max_cartesian_speed", -np.inf, np.inf)
    return FrameSpeed(here.frame(pace.link), speed) if 0 < speed < np.inf else None


def validated(here: RequestScene, result: Result, trajectory: Trajectory) -> Result:
    """Return a result with another trajectory, or what the validator has against that."""
    verdict = here.planner.validate(trajectory, here.posed.request.scene, here.held)
    return replace(result, trajectory=trajectory, clearance=verdict.clearance) if verdict.success else verdict


def _slowed(here: RequestScene, result: Result, motion: Trajectory) -> Result:
    return validated(here, replace(result, message=f"a motion that is slowed down to {motion.duration:.3g} s"), motion)


def held_to(here: RequestScene, limit: FrameSpeed | None, result: Result) -> Result:
    """Return a result whose motion is slow enough. It is slowed evenly, if at all."""
    if (
        limit is None
        or (motion := result.trajectory) is None
        or not speed_violation(here.world, motion, limit, never_cancelled)
    ):
        return result
    times = subdivided(motion.times, np.full(len(motion.times) - 1, _SAMPLES))
    motion = slowed(motion, _SPARE * max(float(speeds(here.world, motion, limit.frame, times).max()) / limit.limit, 1))
    if violation := speed_violation(here.world, motion, limit, never_cancelled):
        raise Failure(Status.NO_SOLUTION, violation)
    return _slowed(here, result, motion)


def as_pilz(here: RequestScene, request: Request, frame: str, result: Result) -> Result:
    """Return a LIN that is slowed evenly until samples of it keep the scaled Cartesian limits."""
    if (motion := result.trajectory) is None:
        return result
    asked, most = here.planner.parameters.updated(request.parameters, "request"), here.cell.cartesian_limits
    times = subdivided(motion.times, np.full(len(motion.times) - 1, _SAMPLES))
    states, rates = here.world.frame(frame, motion.sample(times)), motion.sample(times, 1)[:, :, None]
    speed, spin = (np.linalg.norm((part @ rates)[:, :, 0], axis=1) for part in (states.linear, states.angular))
    push = np.abs(np.diff(speed) / np.diff(times)).max() / most.acceleration / asked.acceleration_scaling
    factor = max(max(speed.max() / most.speed, spin.max() / most.spin) / asked.velocity_scaling, np.sqrt(push))
    return _slowed(here, result, slowed(motion, _SPARE * float(factor))) if factor > 1 else result
