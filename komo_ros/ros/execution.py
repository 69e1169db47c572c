"""Running a trajectory on the controller, watching the robot follow it, and braking if it must not go on."""

import contextlib
import time
from typing import Any

import numpy as np
from rclpy.duration import Duration
from trajectory_msgs.msg import JointTrajectory

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, KomoError, Status
from komo_ros.motion.spline import Start
from komo_ros.planning.job import split_values
from komo_ros.planning.planner import Planner
from komo_ros.ros import to_messages
from komo_ros.ros.lanes import Ticket
from komo_ros.ros.measured import Measured
from komo_ros.ros.requests import Posed, joined
from komo_ros.ros.scene_server import SceneServer
from komo_ros.ros.settings import Settings
from komo_ros.safety.braking import brake, obstruction, remainder, stop_from
from komo_ros.safety.trajectory import Trajectory

_POLL = 0.005  # seconds
_LEAD = 0.06  # seconds for a message to reach the controller
_SETTLING = 1.0  # seconds for the robot to arrive, beyond its allowed lag
_DISCOVERY = 1.0  # seconds for a controller that has just started to be heard of
_STILL = 0.05  # share of a velocity limit below which a joint is at rest


class _Strayed(Failure):
    """The robot is not where it was told to be, so a stop must begin from where it is."""

    def __init__(self, message: str) -> None:
        super().__init__(Status.EXECUTION_FAILED, message)


class Execution:
    """The only publisher on the controller's topic. Its methods block, and run in one lane."""

    def __init__(
        self, node: Any, settings: Settings, planner: Planner, measured: Measured, scenes: SceneServer
    ) -> None:
        self._settings, self._planner, self._measured, self._scenes = settings, planner, measured, scenes
        self._publisher = node.create_publisher(JointTrajectory, "~/joint_trajectory", 10)
        self._braking_until = -np.inf  # on the controller's clock

    def _state(self) -> tuple[Array, Array, dict[str, float]]:
        q, held = split_values(self._planner.kinematics, self._measured.positions(), "the measured state")
        return q, np.array(list(self._measured.velocities().values())), held

    def _speeds(self, velocity: Array) -> Array:
        return np.asarray(np.abs(velocity) / self._planner.kinematics.limits.velocity)

    def _worst(self, errors: Array) -> str:
        return f"'{self._planner.joint_names[errors.argmax()]}' is {errors.max():.3g}"

    def await_rest(self, ticket: Ticket) -> None:
        """Return once the last brake has run out, so that a new plan starts where the robot has stopped."""
        while self._braking_until > -np.inf and not ticket.event.wait(_POLL):
            speeds, since = self._speeds(self._state()[1]), self._measured.controller_time() - self._braking_until
            if since > _SETTLING or (since > _LEAD and speeds.max() < _STILL) or since < -3600:
                self._braking_until = -np.inf

    def _require_ready(self, trajectory: Trajectory, ticket: Ticket) -> None:
        deadline = time.monotonic() + _DISCOVERY
        while not self._publisher.get_subscription_count() and not ticket.event.wait(_POLL):
            if time.monotonic() > deadline:
                raise Failure(
                    Status.EXECUTION_FAILED,
                    f"nothing listens on {self._publisher.topic_name}; remap it to the controller's topic",
                )
        q, velocity, _ = self._state()
        if (offsets := np.abs(q - trajectory.positions[0])).max() > self._settings["arrival_tolerance"]:
            raise Failure(
                Status.EXECUTION_FAILED, f"the robot is not at the plan's start: {self._worst(offsets)} from it"
            )
        if (speeds := np.maximum(self._speeds(velocity), self._speeds(trajectory.velocities[0]))).max() > _STILL:
            raise Failure(
                Status.EXECUTION_FAILED,
                f"execution must start at rest, but {self._worst(speeds)} of its velocity limit",
            )

    def _has_arrived(self, trajectory: Trajectory, now: float) -> bool:
        """Raise if the robot is off the stretch of the path that it may be on."""
        (q, velocity, _), lag = self._state(), self._settings["lag_tolerance"]
        errors = np.abs(trajectory.sample(np.arange(now - lag - _POLL, now + 2 * _LEAD, _POLL)) - q)
        if (nearest := errors[errors.max(axis=1).argmin()]).max() > self._settings["path_tolerance"]:
            still = np.abs(q - trajectory.positions[0]).max() <= self._settings["arrival_tolerance"]
            what = "did not move" if still else "strayed"
            raise _Strayed(f"the robot {what}: at {now:.2f} s, {self._worst(nearest)} from where it should be")
        left = np.abs(q - trajectory.positions[-1])
        if (
            now >= trajectory.duration
            and left.max() <= self._settings["arrival_tolerance"]
            and self._speeds(velocity).max() <= _STILL
        ):
            return True
        if now > trajectory.duration + lag + _SETTLING:
            raise _Strayed(f"the robot did not come to rest at the goal: {self._worst(left)} from it")
        return False

    def _send(self, trajectory: Trajectory, stamp: float) -> None:
        self._publisher.publish(to_messages.trajectory(trajectory, stamp))

    def _stop(self, world: World, trajectory: Trajectory, began: float, strayed: bool) -> None:
        now = self._measured.controller_time()
        if strayed:
            q, velocity, _ = self._state()
            stop = stop_from(
                world, Start(q, np.clip(velocity, -world.limits.velocity, world.limits.velocity), np.zeros_like(q))
            )
        elif now - began < trajectory.duration:
            now = max(now, began)
            stop = brake(world, remainder(trajectory, now - began), _LEAD)
        else:
            return
        self._send(stop, now)
        self._braking_until = now + stop.duration

    def run(self, posed: Posed, trajectory: Trajectory, ticket: Ticket) -> None:
        """Return once the robot has arrived. Whatever is raised, the robot has been told to stop first."""
        self._require_ready(trajectory, ticket)
        world, scene, began = self._planner.world(), None, None
        try:
            while True:
                ticket.check()
                now, held = 0.0 if began is None else self._measured.controller_time() - began, self._state()[2]
                drift = max((abs(value - world.skeleton.held[name]) for name, value in held.items()), default=0.0)
                if now < trajectory.duration and (
                    self._scenes.scene is not scene or drift > 0.1 * self._settings["arrival_tolerance"]
                ):
                    scene = self._scenes.scene
                    world = self._planner.world(joined(scene, posed.own_obstacles), held)
                    if fault := obstruction(world, remainder(trajectory, now)):
                        raise Failure(Status.EXECUTION_FAILED, f"the rest of the path is blocked: {fault}")
                if began is None:
                    ticket.check()
                    began = self._measured.controller_time() + _LEAD
                    self._send(trajectory, began)
                elif self._has_arrived(trajectory, self._measured.controller_time() - began):
                    return
                ticket.event.wait(_POLL)
        except Exception as error:
            if began is None:
                raise
            self._stop(world, trajectory, began, isinstance(error, _Strayed))
            if isinstance(error, KomoError) and error.status not in (Status.CANCELLED, Status.EXECUTION_FAILED):
                raise Failure(Status.EXECUTION_FAILED, f"the robot was told to stop: {error}") from None
            raise

    def flush(self, seconds: float) -> None:
        """Wait until the controller has acknowledged what was sent."""
        with contextlib.suppress(Exception):  # not every middleware can tell
            self._publisher.wait_for_all_acked(Duration(seconds=seconds))
