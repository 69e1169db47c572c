"""From the messages of MoveTo and the services to a `Request`, on one snapshot of the scene and the state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from komo_ros.common import sizes
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request
from komo_ros.planning.steps import Attach
from komo_ros.ros import from_messages
from komo_ros.ros.controllers.measured import Measured
from komo_ros.ros.node import goals
from komo_ros.ros.node.groups import Groups
from komo_ros.ros.posed import Posed, joined
from komo_ros.ros.runtime.settings import Settings
from komo_ros.ros.scene.edit import CLOUD, things_of
from komo_ros.ros.scene.frames import Frames
from komo_ros.ros.scene.server import SceneServer
from komo_ros.safety.trajectory import Trajectory


class Requests:
    """Its methods may block, so they run in a lane."""

    def __init__(self, settings: Settings, groups: Groups, measured: Measured, scenes: SceneServer) -> None:
        self._settings = settings
        self._groups, self._measured, self._scenes = groups, measured, scenes

    def _start(
        self, planner: Planner, message: Any
    ) -> tuple[dict[str, float], dict[str, float] | None, tuple[str, ...]]:
        """Return the positions and velocities to start from, and warnings."""
        if message is None or not (message.name or message.position):
            return self._measured.positions(also=planner.joint_names), None, ()
        known = {joint.name for joint in planner.robot.joints}
        state, velocity = from_messages.start_state(message, known, planner.joint_names)
        warnings = from_messages.strangers(message, known, state.keys() >= set(planner.joint_names))
        return self._measured.outside(planner) | state, velocity, warnings

    def _begin(self, planner: Planner, start: Any, obstacles: Sequence[Any]) -> tuple[Posed, Frames]:
        sizes.require_at_most(len(obstacles), sizes.OBSTACLES, "obstacles")
        scene = self._scenes.snapshot()
        state, velocity, warnings = self._start(planner, start)
        warnings += tuple(filter(None, [self._scenes.cloud_warning]))
        things, meshes, own = things_of(scene), from_messages.mesh_files(), []
        frames = Frames(planner.kinematics, self._scenes.tf, things, lambda: state)
        for message in obstacles:
            if message.name in things or message.name in planner.kinematics.skeleton.mounts:
                raise InvalidInput(f"the name of obstacle '{message.name}' is taken, by a link or in the scene")
            own.append(frames.obstacle(message, meshes))
            things[message.name] = own[-1]
        return Posed(
            planner, Request(state, scene=joined(scene, own), start_velocity=velocity), tuple(own), warnings
        ), frames

    def move_to(self, message: Any) -> Posed:
        """Read a MoveTo goal."""
        parameters = from_messages.parameters(
            message, "velocity_scaling", "acceleration_scaling", "deadline", "duration"
        )
        if message.replan and (message.cartesian or message.through):
            raise InvalidInput("replan cannot go with cartesian or through, since a Cartesian path is never left")
        posed, frames = self._begin(self._groups.named(message.group), message.start, message.obstacles)
        return posed._replace(
            request=replace(
                posed.request,
                goal=goals.goal(message, frames.pose),
                parameters=self._settings.with_headroom(parameters),
            )
        )

    def run_sequence(self, message: Any) -> Posed:
        """Read a RunSequence goal."""
        parameters = from_messages.parameters(message, "velocity_scaling", "acceleration_scaling", "deadline")
        posed, frames = self._begin(self._groups.named(message.group), message.start, message.obstacles)
        steps = goals.sequence(message.sequence, frames)
        grasped = {step.object for step in steps if isinstance(step, Attach)}
        if message.execute and CLOUD in grasped:
            raise InvalidInput(f"'{CLOUD}' cannot be attached, since the next cloud would replace it")
        if warning := self._scenes.cloud_warning_for(grasped):
            posed = posed._replace(warnings=tuple(dict.fromkeys([*posed.warnings, warning])))
        if message.execute and message.start.name:  # an attach may come before the motion that would notice
            measured = self._measured.positions()
            for name, value in zip(message.start.name, message.start.position, strict=True):
                if (offset := abs(measured.get(name, value) - value)) > self._settings["arrival_tolerance"]:
                    raise Failure(
                        Status.EXECUTION_FAILED, f"the robot is not at the start: '{name}' is {offset:.3g} from it"
                    )
        return posed._replace(
            request=replace(posed.request, sequence=steps, parameters=self._settings.with_headroom(parameters))
        )

    def execute(self, message: Any) -> tuple[Posed, Trajectory]:
        """Read an Execute goal. Its request has the measured state and the scene."""
        planner = self._groups.with_joints(message.trajectory.joint_names)
        trajectory = from_messages.trajectory(message.trajectory, planner.joint_names)
        posed, _ = self._begin(planner, None, message.obstacles)
        return posed._replace(request=replace(posed.request, parameters=from_messages.parameters(message))), trajectory

    def plan_trajectory(self, message: Any) -> Posed:
        """Read a PlanTrajectory request."""
        sizes.require_at_most(len(message.tasks), sizes.TASKS, "tasks")
        planner, parameters = self._groups.named(message.group), from_messages.parameters(message, "steps", "duration")
        steps = planner.parameters.updated(parameters, "request").steps
        tasks = [from_messages.task(task, steps) for task in message.tasks]
        posed, _ = self._begin(planner, message.start, message.obstacles)
        return posed._replace(
            request=replace(posed.request, tasks=tasks, parameters=self._settings.with_headroom(parameters))
        )

    def solve_ik(self, message: Any) -> Posed:
        """Read a SolveIK request."""
        posed, frames = self._begin(self._groups.named(message.group), message.start, message.obstacles)
        goal = goals.pose_goal(message, frames.pose)
        return posed._replace(request=replace(posed.request, goal=goal, parameters=from_messages.parameters(message)))

    def check_state(self, message: Any) -> Posed:
        """Read a CheckState request."""
        return self._begin(self._groups.named(message.group), message.state, message.obstacles)[0]
