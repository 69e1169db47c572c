"""From the messages of MoveTo and the services to a `Request`, on one snapshot of the scene and the state.

From the goal fields that MoveTo and Step share to the library's goals and steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from komo_interfaces.action import MoveTo

from komo_ros.common import sizes
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.request import (
    MOST_STEPS,
    Attach,
    Detach,
    Goal,
    JointGoal,
    Move,
    NamedGoal,
    PoseGoal,
    Request,
    Step,
    Straight,
)
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.request import ResolvedRequest, joined
from komo_ros.ros.control.state_monitor import CurrentStateMonitor
from komo_ros.ros.node.groups import PlannerCache
from komo_ros.ros.scene.monitor import SceneServer
from komo_ros.ros.scene.update import CLOUD, Frames, things_of
from komo_ros.trajectory.trajectory import Trajectory

Reader = Callable[[Any], Pose]  # of a PoseStamped

_KEEP, _LINE = MoveTo.Goal.KEEP_ORIENTATION, MoveTo.Goal.STRAIGHT_LINE


def _straight(message: Any, what: str) -> Straight | None:
    direction = message.direction.x, message.direction.y, message.direction.z
    try:
        return (
            Straight(direction, message.distance, message.axes or "frame")
            if message.distance or any(direction)
            else None
        )
    except InvalidInput as error:
        raise InvalidInput(f"the goal's {what}: {error}") from None


def _poses(messages: Any, read: Reader) -> list[Pose]:
    sizes.require_at_most(len(messages), sizes.STEPS, "poses")
    return [read(message) for message in messages]


def pose_goal(message: Any, read: Reader, **options: Any) -> PoseGoal:
    """Return the goal of a message's frame, target or any_of, and align_axes."""
    target = Pose() if message.any_of and message.target.pose == type(message.target.pose)() else read(message.target)
    return PoseGoal(
        message.frame, target, align_axes=message.align_axes, any_of=_poses(message.any_of, read), **options
    )


def _kinds(message: Any) -> list[str]:
    kinds = {
        "frame": message.frame,
        "joint_goal": message.joint_goal.name or message.joint_goal.position,
        "named_goal": message.named_goal,
    }
    return [name for name, value in kinds.items() if value]


def goal(message: Any, read: Reader) -> Goal:
    """Return the goal of a MoveTo or a Step."""
    if len(given := _kinds(message)) != 1:
        raise InvalidInput(
            f"the goal needs exactly one of frame, joint_goal and named_goal, and has {' and '.join(given) or 'none'}"
        )
    bits = message.path_constraint
    if bits & ~(_KEEP | _LINE) or (bits and not message.frame):
        raise InvalidInput(
            f"path_constraint is {bits}; it takes KEEP_ORIENTATION and STRAIGHT_LINE, and only with a frame"
        )
    options = {
        "approach": _straight(message.approach, "approach"),
        "depart": _straight(message.depart, "depart"),
        "cartesian": message.cartesian,
        "through": _poses(message.through, read),
        "blend": message.blend,
        "tool_speed": message.tool_speed or None,
    }
    if message.frame:
        return pose_goal(
            message, read, straight_line=bool(bits & _LINE), keep_orientation=bool(bits & _KEEP), **options
        )
    if unusable := [name for name, value in {"any_of": message.any_of, **options}.items() if value]:
        raise InvalidInput(f"{unusable[0]} needs a goal with a frame")
    if message.named_goal:
        return NamedGoal(message.named_goal)
    return JointGoal(from_messages.joint_values(message.joint_goal, "position", "joint_goal"))


def _step(message: Any, frames: Frames) -> Step:
    attach = message.attach
    if bool(_kinds(message) or message.group) + bool(attach.name or attach.link) + bool(message.detach) != 1:
        raise InvalidInput("it needs exactly one of a goal, attach and detach, and only a goal takes a group")
    if attach.name or attach.link:
        return Attach(attach.name, attach.link, list(attach.touch_links))
    if message.detach:
        return Detach(message.detach)
    # A link or an object may have moved by this step, so the planner places what is given in its frame.
    parents = {each.header.frame_id for each in (*(message.any_of or [message.target]), *message.through)}
    if message.frame and len(parents) == 1 and frames.has(parent := parents.pop()):
        found = goal(message, lambda each: from_messages.pose(each.pose.position, each.pose.orientation))
        found = replace(found, relative_to=parent) if isinstance(found, PoseGoal) else found
    else:
        found = goal(message, frames.pose)
    return Move(found, message.group) if message.group else found


def sequence(messages: Any, frames: Frames) -> list[Step]:
    """Return the steps of a RunSequence goal."""
    sizes.require_at_most(len(messages), MOST_STEPS, "steps in a sequence")
    steps = []
    for number, message in enumerate(messages):
        try:
            steps.append(_step(message, frames))
        except InvalidInput as error:
            raise InvalidInput(f"step {number}: {error}") from None
    if not steps:
        raise InvalidInput("the sequence has no step")
    return steps


class Requests:
    """Its methods may block, so they run in a lane."""

    def __init__(
        self, settings: Settings, groups: PlannerCache, measured: CurrentStateMonitor, scenes: SceneServer
    ) -> None:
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

    def _begin(self, planner: Planner, start: Any, obstacles: Sequence[Any]) -> tuple[ResolvedRequest, Frames]:
        sizes.require_at_most(len(obstacles), sizes.OBSTACLES, "obstacles")
        scene = self._scenes.snapshot()
        state, velocity, warnings = self._start(planner, start)
        warnings += tuple(filter(None, [self._scenes.cloud_warning]))
        things, meshes, own = things_of(scene), from_messages.mesh_files(), []
        frames = Frames(planner.kinematics, self._scenes.tf, things, lambda: state)
        for message in obstacles:
            if message.name in things or message.name in planner.kinematics.kinematic_tree.placements:
                raise InvalidInput(f"the name of obstacle '{message.name}' is taken, by a link or in the scene")
            own.append(frames.obstacle(message, meshes))
            things[message.name] = own[-1]
        return ResolvedRequest(
            planner, Request(state, scene=joined(scene, own), start_velocity=velocity), tuple(own), warnings
        ), frames

    def move_to(self, message: Any) -> ResolvedRequest:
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
                goal=goal(message, frames.pose),
                parameters=self._settings.with_headroom(parameters),
            )
        )

    def run_sequence(self, message: Any) -> ResolvedRequest:
        """Read a RunSequence goal."""
        parameters = from_messages.parameters(message, "velocity_scaling", "acceleration_scaling", "deadline")
        posed, frames = self._begin(self._groups.named(message.group), message.start, message.obstacles)
        steps = sequence(message.sequence, frames)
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

    def execute(self, message: Any) -> tuple[ResolvedRequest, Trajectory]:
        """Read an Execute goal. Its request has the measured state and the scene."""
        planner = self._groups.with_joints(message.trajectory.joint_names)
        trajectory = from_messages.trajectory(message.trajectory, planner.joint_names)
        posed, _ = self._begin(planner, None, message.obstacles)
        return posed._replace(request=replace(posed.request, parameters=from_messages.parameters(message))), trajectory

    def plan_trajectory(self, message: Any) -> ResolvedRequest:
        """Read a PlanTrajectory request."""
        sizes.require_at_most(len(message.tasks), sizes.TASKS, "tasks")
        planner, parameters = self._groups.named(message.group), from_messages.parameters(message, "steps", "duration")
        steps = planner.parameters.updated(parameters, "request").steps
        tasks = [from_messages.task(task, steps) for task in message.tasks]
        posed, _ = self._begin(planner, message.start, message.obstacles)
        return posed._replace(
            request=replace(posed.request, tasks=tasks, parameters=self._settings.with_headroom(parameters))
        )

    def solve_ik(self, message: Any) -> ResolvedRequest:
        """Read a SolveIK request."""
        posed, frames = self._begin(self._groups.named(message.group), message.start, message.obstacles)
        goal = pose_goal(message, frames.pose)
        return posed._replace(request=replace(posed.request, goal=goal, parameters=from_messages.parameters(message)))

    def check_state(self, message: Any) -> ResolvedRequest:
        """Read a CheckState request."""
        return self._begin(self._groups.named(message.group), message.state, message.obstacles)[0]
