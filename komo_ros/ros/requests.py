"""From the messages of MoveTo and the services to a `Request`, on one snapshot of the scene and the state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from komo_interfaces.action import MoveTo

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.planning.goal_kinds import Goal, JointGoal, NamedGoal, PoseGoal
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request
from komo_ros.ros import from_messages
from komo_ros.ros.frames import Frames
from komo_ros.ros.measured import Measured
from komo_ros.ros.scene_edit import things_of
from komo_ros.ros.scene_server import SceneServer

_KEEP, _LINE = MoveTo.Goal.KEEP_ORIENTATION, MoveTo.Goal.STRAIGHT_LINE


class Posed(NamedTuple):
    """A request, and the obstacles that it added to the node's scene."""

    request: Request
    own_obstacles: tuple[Obstacle, ...]


def joined(scene: Scene, obstacles: Sequence[Obstacle]) -> Scene:
    """Return a scene with more obstacles."""
    return replace(scene, obstacles=(*scene.obstacles, *obstacles)) if obstacles else scene


def _move_goal(message: Any, frames: Frames) -> Goal:
    kinds = {
        "frame": message.frame,
        "joint_goal": message.joint_goal.name or message.joint_goal.position,
        "named_goal": message.named_goal,
    }
    if len(given := [name for name, value in kinds.items() if value]) != 1:
        raise InvalidInput(
            f"the goal needs exactly one of frame, joint_goal and named_goal, and has {' and '.join(given) or 'none'}"
        )
    bits = message.path_constraint
    if bits & ~(_KEEP | _LINE) or (bits and not message.frame):
        raise InvalidInput(
            f"path_constraint is {bits}; it takes KEEP_ORIENTATION and STRAIGHT_LINE, and only with a frame"
        )
    if message.frame:
        pose = frames.pose(message.target)
        return PoseGoal(
            message.frame,
            pose,
            align_axes=message.align_axes,
            straight_line=bool(bits & _LINE),
            keep_orientation=bool(bits & _KEEP),
        )
    return (
        NamedGoal(message.named_goal)
        if message.named_goal
        else JointGoal(from_messages.joint_values(message.joint_goal, "position", "joint_goal"))
    )


class Requests:
    """Its methods may block, so they run in a lane."""

    def __init__(self, planner: Planner, measured: Measured, scenes: SceneServer) -> None:
        self._planner, self._measured, self._scenes = planner, measured, scenes

    def _begin(self, start: Any, obstacles: Sequence[Any]) -> tuple[Posed, Frames]:
        sizes.require_at_most(len(obstacles), sizes.OBSTACLES, "obstacles")
        scene, velocity = self._scenes.snapshot(), None
        if start.name or start.position:
            state = self._measured.outside_group() | from_messages.joint_values(start, "position", "the start")
            velocity = from_messages.joint_values(start, "velocity", "the start") if start.velocity else None
        else:
            state = self._measured.positions()
        things, meshes, own = things_of(scene), from_messages.mesh_files(), []
        frames = Frames(self._planner.kinematics, self._scenes.tf, things, lambda: state)
        for message in obstacles:
            if message.name in things or message.name in self._planner.kinematics.skeleton.mounts:
                raise InvalidInput(f"the name of obstacle '{message.name}' is taken")
            own.append(frames.obstacle(message, meshes))
            things[message.name] = own[-1]
        return Posed(Request(state, scene=joined(scene, own), start_velocity=velocity), tuple(own)), frames

    def move_to(self, message: Any) -> Posed:
        """Read a MoveTo goal."""
        parameters = from_messages.parameters(
            message, "velocity_scaling", "acceleration_scaling", "deadline", "duration"
        )
        (request, own), frames = self._begin(message.start, message.obstacles)
        return Posed(replace(request, goal=_move_goal(message, frames), parameters=parameters), own)

    def plan_trajectory(self, message: Any) -> Posed:
        """Read a PlanTrajectory request."""
        sizes.require_at_most(len(message.tasks), sizes.TASKS, "tasks")
        parameters = from_messages.parameters(message, "steps", "duration")
        steps = self._planner.parameters.updated(parameters, "request").steps
        tasks = [from_messages.task(task, steps) for task in message.tasks]
        (request, own), _ = self._begin(message.start, message.obstacles)
        return Posed(replace(request, tasks=tasks, parameters=parameters), own)

    def solve_ik(self, message: Any) -> Request:
        """Read a SolveIK request."""
        (request, _), frames = self._begin(message.start, message.obstacles)
        goal = PoseGoal(message.frame, frames.pose(message.target), align_axes=message.align_axes)
        return replace(request, goal=goal, parameters=from_messages.parameters(message))

    def check_state(self, message: Any) -> Request:
        """Read a CheckState request."""
        return self._begin(message.state, message.obstacles)[0].request
