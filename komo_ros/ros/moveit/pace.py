"""Reads a request's limits, and validates a result that `timing` has slowed down to them."""

from dataclasses import replace

import numpy as np

from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.common import checks
from komo_ros.common.errors import Failure, Status
from komo_ros.planning.base.request import Request, Result
from komo_ros.ros.moveit.records import Pace
from komo_ros.ros.moveit.request import RequestScene
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.timing.limits import CartesianLimits, TimingLimits, scaled_limits, timing_limits
from komo_ros.timing.rescale import rescale
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.path_checks import speed_violation


def limits_of(here: RequestScene, request: Request) -> TimingLimits:
    """Return the limits under a request's scalings and the ramp time."""
    asked = here.planner.parameters.updated(request.parameters, "request")
    return timing_limits(here.world, scaled_limits(here.world.limits, asked), asked.ramp_time)


def speed_limit(here: RequestScene, pace: Pace) -> FrameSpeed | None:
    """Return the limit, if there is one."""
    speed = checks.number(pace.speed, "max_cartesian_speed", -np.inf, np.inf)
    return FrameSpeed(here.frame(pace.link), speed) if 0 < speed < np.inf else None


def validated(here: RequestScene, result: Result, trajectory: Trajectory) -> Result:
    """Return a result with another trajectory, or what the validator has against that."""
    verdict = here.planner.validate(trajectory, here.posed.request.scene, here.held)
    return replace(result, trajectory=trajectory, clearance=verdict.clearance) if verdict.success else verdict


def _within(here: RequestScene, result: Result, frame: str, most: CartesianLimits) -> Result:
    limits = TimingLimits(here.world, here.world.limits).with_frame(frame, most)
    if result.trajectory is None or (motion := rescale(result.trajectory, limits)) is result.trajectory:
        return result
    return validated(here, replace(result, message=f"a motion that is slowed down to {motion.duration:.3g} s"), motion)


def held_to(here: RequestScene, limit: FrameSpeed | None, result: Result) -> Result:
    """Return a result whose motion is proven to keep a speed limit."""
    if limit is not None:
        result = _within(here, result, limit.frame, CartesianLimits(limit.limit))
        if result.trajectory and (violation := speed_violation(here.world, result.trajectory, limit, never_cancelled)):
            raise Failure(Status.NO_SOLUTION, violation)
    return result


def as_pilz(here: RequestScene, request: Request, frame: str, result: Result) -> Result:
    """Return a LIN that keeps the scaled Cartesian limits."""
    asked = here.planner.parameters.updated(request.parameters, "request")
    return _within(here, result, frame, CartesianLimits(*here.cell.cartesian_limits).scaled(asked))
