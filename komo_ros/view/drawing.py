"""What to draw for a request and its result, whatever shows it."""

import contextlib
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from komo_ros.collision.scene import Obstacle
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.common.errors import KomoError
from komo_ros.description.shapes import Shape
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.job import split_values
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result
from komo_ros.planning.steps import Attach, Detach
from komo_ros.view.segments import Segment, segments_of

Color = tuple[float, float, float, float]

ROBOT: Color = (0.2, 0.45, 0.8, 1.0)
_OBSTACLE: Color = (0.72, 0.66, 0.56, 1.0)
HELD: Color = (0.55, 0.3, 0.7, 1.0)
_GHOST: Color = (0.35, 0.6, 0.9, 0.22)
_CONTACT: Color = (1.0, 0.0, 0.0, 1.0)
_PATH: Color = (1.0, 0.55, 0.0, 1.0)
_AXES: tuple[Color, ...] = ((0.9, 0.2, 0.2, 1.0), (0.1, 0.75, 0.1, 1.0), (0.1, 0.2, 0.9, 1.0))
_GHOSTS, _PATH_POINTS, _AXIS_LENGTH = 5, 60, 0.1
_PART_GHOSTS, _MOST_TARGETS = 9, 24


class Solid(NamedTuple):
    """A shape at a pose (4, 4) in the root frame."""

    group: str
    name: str  # of its link or obstacle
    shape: Shape
    pose: Array
    color: Color


class Polyline(NamedTuple):
    """Points (P, 3) in the root frame."""

    group: str
    points: Array
    color: Color


def robot_solids(world: World, q: Array, group: str, color: Color) -> list[Solid]:
    """Return the links' collision shapes and the held objects at one configuration."""
    held = {obstacle.name for obstacle in world.scene.obstacles if obstacle.link is not None}
    return [
        Solid(group, name, *placed, (*HELD[:3], color[3]) if name in held else color)
        for name, placed in world.robot_shapes(q)
    ]


def obstacle_solids(obstacles: Iterable[Obstacle], touching: tuple[str, ...]) -> list[Solid]:
    """Return the obstacles that nothing holds, those `touching` in red."""
    return [
        Solid("obstacles", o.name, o.shape, o.pose.matrix, _CONTACT if o.name in touching else _OBSTACLE)
        for o in obstacles
        if o.link is None
    ]


def _last_frame(world: World) -> str:
    """Return the last link that is fixed to the last planned joint."""
    last = next(joint for joint in world.robot.joints if joint.name == world.joint_names[-1])
    carrier = world.skeleton.mount(last.child).carrier
    return [link.name for link in world.robot.links if world.skeleton.mount(link.name).carrier == carrier][-1]


def _axes(T_root_frame: Array) -> list[Polyline]:
    origin = T_root_frame[:3, 3]
    tips = origin + _AXIS_LENGTH * T_root_frame[:3, :3].T
    return [Polyline("target", np.array([origin, tip]), color) for tip, color in zip(tips, _AXES, strict=True)]


def _target(world: World, start: Array, goal: PoseGoal, chosen: int | None) -> list[Polyline]:
    """Return the axes of the pose that was chosen, or else of the first few."""
    poses = (goal.any_of[:_MOST_TARGETS] or [goal.pose]) if chosen is None else [goal.any_of[chosen]]
    T_root_base = world.transform(goal.relative_to, start) if goal.relative_to else np.eye(4)
    return [line for pose in poses for line in _axes(T_root_base @ pose.matrix)]


class Outcome:
    """A request with its result. Of a bad request, as much is drawn as can be."""

    def __init__(self, planner: Planner, request: Request, result: Result) -> None:
        self.planner, self.request, self.result = planner, request, result

    @functools.cached_property
    def setting(self) -> tuple[World, Array]:
        """The world, and the start in it."""
        limits = self.planner.kinematics.limits
        start, held = np.clip(0.0, limits.lower, limits.upper), dict[str, float]()
        with contextlib.suppress(KomoError):
            start, held = split_values(self.planner.kinematics, self.request.start, "the start")
        with contextlib.suppress(KomoError):
            return self.planner.world(self.request.scene, held), start
        return self.planner.world(), start

    @functools.cached_property
    def segments(self) -> list[Segment]:
        """The motions: one for each goal of a sequence, and none after a failure."""
        if self.result.trajectory is not None:
            return [Segment(self.setting[0], self.request.goal, self.result, self.result.trajectory)]
        return segments_of(self.planner, self.request, self.result) if self.result.segments else []

    @property
    def duration(self) -> float:
        """Of all motions, in seconds."""
        return sum(segment.trajectory.duration for segment in self.segments)

    @functools.cached_property
    def _parts(self) -> set[str]:
        """The objects that a planned sequence picks up or puts down."""
        return {step.object for step in self.request.sequence if isinstance(step, Attach | Detach) and self.segments}

    def _arm_segments(self) -> list[Segment]:
        """Return the motions of the planned group, and those of others to a pose."""
        names = self.planner.joint_names
        return [each for each in self.segments if each.world.joint_names == names or isinstance(each.goal, PoseGoal)]

    def obstacles(self) -> list[Solid]:
        """Return what stands still throughout."""
        still = [obstacle for obstacle in self.setting[0].scene.obstacles if obstacle.name not in self._parts]
        return obstacle_solids(still, self.result.contact or ())

    def moving(self, time: float) -> list[Solid]:
        """Return the robot and the parts that it handles at an instant, always in the same order."""
        world, q = self.setting
        if self.segments:
            now = next((each for each in self.segments[::-1] if each.begins <= time), self.segments[0])
            world, q = now.world, now.trajectory.sample(time - now.begins)
        solids = [solid for solid in robot_solids(world, q, "preview", ROBOT) if solid.name not in self._parts]
        parts = [obstacle for obstacle in world.scene.obstacles if obstacle.name in self._parts]
        return solids + [Solid("preview", o.name, o.shape, world.transform(o.name, q), HELD) for o in parts]

    def lines(self) -> list[Polyline]:
        """Return each target's axes and the tool's paths."""
        lines = []
        for world, goal, result, trajectory, _ in self._arm_segments():
            tool = goal.frame if isinstance(goal, PoseGoal) else _last_frame(world)
            path = world.frame(tool, trajectory.sample(np.linspace(0, trajectory.duration, _PATH_POINTS))).position
            lines.append(Polyline("tool_path", path, _PATH))
            if isinstance(goal, PoseGoal):
                lines += _target(world, trajectory.positions[0], goal, result.chosen)
            else:
                lines += _axes(world.transform(tool, trajectory.positions[-1]))
        step = self.request.goal if self.result.step is None else self.request.sequence[self.result.step]
        # A later step's pose may be given in a frame that has moved by then.
        if not self.segments and isinstance(step, PoseGoal) and not (self.result.step and step.relative_to):
            with contextlib.suppress(KomoError):
                lines += _target(*self.setting, step, None)
        return lines

    def robots(self) -> list[Solid]:
        """Return see-through robots along the plan, or the robot where it is blocked, with the link at fault in red.

        Of a sequence, they stand at the goals, and a part that is carried is shown all along its way.
        """
        world, result = self.setting[0], self.result
        if result.trajectory is not None:
            return [solid for q in self.segments[0].states(_GHOSTS) for solid in robot_solids(world, q, "plan", _GHOST)]
        if self.segments:
            return [
                solid
                for segment in self._arm_segments()
                for index, q in enumerate(segment.states(_PART_GHOSTS), 1)
                for solid in robot_solids(segment.world, q, "plan", _GHOST)
                if index == _PART_GHOSTS or solid.name in self._parts
            ]
        if result.contact is None or result.state is None or tuple(result.state) != world.joint_names:
            return []
        solids = robot_solids(world, np.array(list(result.state.values())), "contact", _GHOST)
        return [solid._replace(color=_CONTACT) if solid.name in result.contact else solid for solid in solids]
