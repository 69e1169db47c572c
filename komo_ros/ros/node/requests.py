"""From the node's own messages to a `Request`, on one snapshot of the scene and the state."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from komo_interfaces.action import MoveTo
from komo_interfaces.msg import Step as StepMessage

from komo_ros.common import checks, sizes
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.shapes import Pose, compose
from komo_ros.planning.base.request import (
    ARC_POINTS,
    MOST_STEPS,
    Attach,
    Call,
    Detach,
    Goal,
    JointGoal,
    Move,
    NamedGoal,
    PoseGoal,
    Request,
    Step,
    Straight,
    Wait,
)
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages
from komo_ros.ros.base.to_messages import GOAL_LIMITS
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.scene.update import SENSED, Frames, things_of
from komo_ros.supervisor.request import ResolvedRequest, joined
from komo_ros.tasks.task import Task
from komo_ros.trajectory.trajectory import Trajectory

PoseReader = Callable[[Any], Pose]  # of a PoseStamped

_KEEP, _LINE = MoveTo.Goal.KEEP_ORIENTATION, MoveTo.Goal.STRAIGHT_LINE
_BLANK_STEP = StepMessage()


def _straight(message: Any, what: str) -> Straight | None:
    direction = message.direction.x, message.direction.y, message.direction.z
    if not (message.distance or message.speed or any(direction)):
        return None
    with checks.prefixed(f"the goal's {what}"):
        return Straight(direction, message.distance, message.axes or "frame", message.speed or None)


def _poses(messages: Any, read: PoseReader) -> list[Pose]:
    sizes.require_at_most(len(messages), sizes.STEPS, "poses")
    return [read(message) for message in messages]


def _arc_points(message: Any) -> dict[str, Any]:
    """Return the points that a goal gives for its arc, by their keys, as PoseStamped messages."""
    found = {}
    for name in ARC_POINTS:
        for given in getattr(message, name):
            found[name] = PoseStamped(header=given.header)
            found[name].pose.position = given.point
    return found


def _as_given(stamped: Any) -> Pose:
    return from_messages.pose(stamped.pose.position, stamped.pose.orientation)


def pose_reader(message: Any, frames: Frames) -> PoseReader:
    """Return what puts a goal's poses into the root frame, or into its workpiece if it has one.

    A pose in another frame keeps the place on the workpiece that it has at the request's start.
    """
    if not (workpiece := message.workpiece):
        return frames.pose

    def read(stamped: Any) -> Pose:
        if stamped.header.frame_id in ("", workpiece):
            return _as_given(stamped)
        with checks.prefixed("the workpiece"):
            T_workpiece_root = np.linalg.inv(frames.known(workpiece)).astype(float)
        return compose(Pose.from_matrix(T_workpiece_root), frames.pose(stamped))

    return read


def _end_options(message: Any) -> dict[str, Any]:
    """Return what SolveIK has too of a pose goal's options."""
    posture = from_messages.joint_values(message.posture, "position", "the posture")
    return {"posture": posture, "scores": message.scores.tolist(), "workpiece": message.workpiece or None}


def pose_goal(message: Any, read: PoseReader, **options: Any) -> PoseGoal:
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


def has_goal(step: Any) -> bool:
    """Return whether a Step moves the robot."""
    return bool(_kinds(step))


def goal(message: Any, read: PoseReader) -> Goal:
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
        **{name: read(point).position for name, point in _arc_points(message).items()},
        **{name: getattr(message, name) or None for name in GOAL_LIMITS},
        **_end_options(message),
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


def _kind_of_step(message: Any) -> str:
    """Return the one kind of step that a message is. What only a goal takes is refused beside any other."""

    def given(*names: str) -> list[str]:
        return [name for name in names if getattr(message, name) != getattr(_BLANK_STEP, name)]

    kinds = ["goal"] * bool(_kinds(message)) + given("attach", "detach", "wait", "call")
    if len(kinds) != 1:
        raise InvalidInput("it needs exactly one of a goal, attach, detach, wait and call")
    if kinds != ["goal"] and (
        unusable := given("group", "parameters", "tasks", "joint_ranges", "blend_radius", "stop", "concurrent")
    ):
        raise InvalidInput(f"only a step with a goal takes {unusable[0]}")
    return kinds[0]


def step_goal(message: Any, frames: Frames) -> Goal:
    """Return a step's goal. A link or an object may have moved by then, so the planner places poses in its frame."""
    places = *(message.any_of or [message.target]), *message.through, *_arc_points(message).values()
    parents = {each.header.frame_id for each in places}
    if message.frame and not message.workpiece and len(parents) == 1 and frames.has(parent := parents.pop()):
        found = goal(message, _as_given)
        return replace(found, relative_to=parent) if isinstance(found, PoseGoal) else found
    return goal(message, pose_reader(message, frames))


class RequestReader:
    """Its methods may block, so they run in a worker thread."""

    def __init__(self, parts: NodeParts) -> None:
        self._settings, self._planners = parts.settings, parts.planners
        self._states, self._scenes, self._services = parts.states, parts.scenes, parts.services

    def _start(
        self, planner: Planner, message: Any
    ) -> tuple[dict[str, float], dict[str, float] | None, tuple[str, ...]]:
        """Return the positions and velocities to start from, and warnings."""
        if message is None or not (message.name or message.position):
            return self._states.positions(also=planner.joint_names), None, ()
        (state, warnings), velocity = from_messages.start_positions(message, planner.robot, planner.joint_names), None
        if message.velocity:
            known = {joint.name for joint in planner.robot.joints}
            given = from_messages.joint_values(message, "velocity", "the start", known)
            velocity = {name: value for name, value in given.items() if not math.isnan(value)}
        return self._states.outside(planner.joint_names) | state, velocity, warnings

    def _begin(self, planner: Planner, start: Any, obstacles: Sequence[Any]) -> tuple[ResolvedRequest, Frames]:
        sizes.require_at_most(len(obstacles), sizes.OBSTACLES, "obstacles")
        scene = self._scenes.snapshot()
        state, velocity, warnings = self._start(planner, start)
        warnings += self._scenes.warnings()
        things, meshes, own = things_of(scene), from_messages.mesh_files(), []
        frames = Frames(planner.kinematics, self._scenes.tf.lookup, things, lambda: state)
        for message in obstacles:
            if frames.has(message.name):
                raise InvalidInput(f"the name of obstacle '{message.name}' is taken, by a link or in the scene")
            own.append(frames.obstacle(message, meshes))
            things[message.name] = own[-1]
        request = Request(state, scene=joined(scene, own), start_velocity=velocity)
        return ResolvedRequest(planner, request, tuple(own), warnings), frames

    def _tasks(self, messages: Any, parameters: dict[str, object]) -> list[Task]:
        sizes.require_at_most(len(messages), sizes.TASKS, "tasks")
        steps = self._settings.planning.updated(parameters, "request").steps
        return [from_messages.task(message, steps) for message in messages]

    def _move(self, message: Any, frames: Frames, shared: dict[str, object]) -> Move:
        """Return a step with a goal, in a sequence that has the `shared` parameters."""
        own = from_messages.parameters(message)
        capped = self._settings.with_headroom(shared | own)
        return Move(
            step_goal(message, frames),
            message.group or None,
            parameters={name: value for name, value in capped.items() if name in own or value != shared.get(name)},
            tasks=self._tasks(message.tasks, capped),
            joint_ranges=from_messages.joint_ranges(message.joint_ranges),
            stop=message.stop,
            concurrent=message.concurrent,
            blend_radius=message.blend_radius,
        )

    def _step(self, message: Any, frames: Frames, shared: dict[str, object]) -> Step:
        kind = _kind_of_step(message)
        if kind == "attach":
            return Attach(message.attach.name, message.attach.link, list(message.attach.touch_links))
        if kind == "detach":
            return Detach(message.detach)
        if kind == "wait":
            return Wait(message.wait)
        if kind == "call":
            self._services.full_name(call := Call(message.call.service, *message.call.value))
            return call
        move = self._move(message, frames, shared)
        return move.goal if move == Move(move.goal) else move

    def sequence(self, messages: Any, frames: Frames, parameters: dict[str, object]) -> list[Step]:
        """Return the steps of a RunSequence goal that has these parameters."""
        sizes.require_at_most(len(messages), MOST_STEPS, "steps in a sequence")
        steps = []
        for number, message in enumerate(messages):
            with checks.prefixed(f"step {number}"):
                steps.append(self._step(message, frames, parameters))
        if not steps:
            raise InvalidInput("the sequence has no step")
        return steps

    def move_to(self, message: Any) -> ResolvedRequest:
        """Read a MoveTo goal."""
        parameters = from_messages.parameters(
            message, "velocity_scaling", "acceleration_scaling", "deadline", "duration"
        )
        if message.replan and (message.cartesian or message.through or _arc_points(message)):
            raise InvalidInput(
                "replan cannot go with cartesian or through or an arc, since a Cartesian path is never left"
            )
        resolved, frames = self._begin(self._planners.named(message.group), message.start, message.obstacles)
        return resolved.changed(
            goal=goal(message, pose_reader(message, frames)),
            parameters=self._settings.with_headroom(parameters),
            joint_ranges=from_messages.joint_ranges(message.joint_ranges),
        )

    def run_sequence(self, message: Any, moving: Collection[str] = ()) -> ResolvedRequest:
        """Read a RunSequence goal. Its start need not say where the joints are that other goals are `moving`."""
        parameters = from_messages.parameters(message, "velocity_scaling", "acceleration_scaling", "deadline")
        resolved, frames = self._begin(self._planners.named(message.group), message.start, message.obstacles)
        parameters = self._settings.with_headroom(parameters)
        steps = self.sequence(message.sequence, frames, parameters)
        grasped = {step.object for step in steps if isinstance(step, Attach)}
        if message.execute and (sensed := grasped & SENSED):
            raise InvalidInput(f"'{min(sensed)}' cannot be attached, since the next cloud would replace it")
        if warning := self._scenes.cloud_warning_for(grasped):
            resolved = resolved._replace(warnings=tuple(dict.fromkeys([*resolved.warnings, warning])))
        if message.execute and message.start.name:  # an attach may come before the motion that would notice
            measured = {name: value for name, value in self._states.positions().items() if name not in moving}
            for name, value in zip(message.start.name, message.start.position, strict=True):
                if (offset := abs(measured.get(name, value) - value)) > self._settings["arrival_tolerance"]:
                    raise Failure(
                        Status.EXECUTION_FAILED, f"the robot is not at the start: '{name}' is {offset:.3g} from it"
                    )
        ranges = from_messages.joint_ranges(message.joint_ranges)
        return resolved.changed(sequence=steps, parameters=parameters, joint_ranges=ranges)

    def execute(self, message: Any) -> tuple[ResolvedRequest, Trajectory]:
        """Read an Execute goal. Its request has the measured state and the scene."""
        planner = self._planners.named(self._planners.group_with(message.trajectory.joint_names))
        trajectory = from_messages.trajectory(message.trajectory, planner.joint_names)
        resolved, _ = self._begin(planner, None, message.obstacles)
        return resolved.changed(parameters=from_messages.parameters(message)), trajectory

    def plan_trajectory(self, message: Any) -> ResolvedRequest:
        """Read a PlanTrajectory request."""
        planner = self._planners.named(message.group)
        parameters = from_messages.parameters(message, "steps", "duration")
        tasks, ranges = self._tasks(message.tasks, parameters), from_messages.joint_ranges(message.joint_ranges)
        resolved, _ = self._begin(planner, message.start, message.obstacles)
        return resolved.changed(tasks=tasks, parameters=self._settings.with_headroom(parameters), joint_ranges=ranges)

    def solve_ik(self, message: Any) -> ResolvedRequest:
        """Read a SolveIK request."""
        resolved, frames = self._begin(self._planners.named(message.group), message.start, message.obstacles)
        return resolved.changed(
            goal=pose_goal(message, pose_reader(message, frames), **_end_options(message)),
            parameters=from_messages.parameters(message),
            joint_ranges=from_messages.joint_ranges(message.joint_ranges),
        )

    def solve_ik_batch(self, message: Any) -> tuple[ResolvedRequest, list[tuple[float, ...]]]:
        """Read a SolveIKBatch request, and its poses as rows in the root frame."""
        sizes.require_at_most(len(message.poses.poses), sizes.STEPS, "poses")
        resolved, frames = self._begin(self._planners.named(message.group), message.start, message.obstacles)
        parent, rows = frames.pose(PoseStamped(header=message.poses.header)), []
        for number, given in enumerate(message.poses.poses):
            with checks.prefixed(f"pose {number}"):
                pose = from_messages.pose(given.position, given.orientation)
            pose = pose if parent == Pose() else compose(parent, pose)
            rows.append((*pose.position, *pose.orientation))
        ranges = from_messages.joint_ranges(message.joint_ranges)
        return resolved.changed(parameters=from_messages.parameters(message), joint_ranges=ranges), rows

    def check_state(self, message: Any) -> ResolvedRequest:
        """Read a CheckState request."""
        return self._begin(self._planners.named(message.group), message.state, message.obstacles)[0]
