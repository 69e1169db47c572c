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

Color = tuple[float, float, float, float]

ROBOT: Color = (0.2, 0.45, 0.8, 1.0)
_OBSTACLE: Color = (0.72, 0.66, 0.56, 1.0)
HELD: Color = (0.55, 0.3, 0.7, 1.0)
_GHOST: Color = (0.35, 0.6, 0.9, 0.22)
_CONTACT: Color = (1.0, 0.0, 0.0, 1.0)
_PATH: Color = (1.0, 0.55, 0.0, 1.0)
_AXES: tuple[Color, ...] = ((0.9, 0.2, 0.2, 1.0), (0.1, 0.75, 0.1, 1.0), (0.1, 0.2, 0.9, 1.0))
_GHOSTS, _PATH_POINTS, _AXIS_LENGTH = 5, 60, 0.1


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

    def lines(self) -> list[Polyline]:
        """Return the target's axes and the tool's path."""
        (world, start), goal, trajectory = self.setting, self.request.goal, self.result.trajectory
        tool, target, lines = goal.frame if isinstance(goal, PoseGoal) else _last_frame(world), None, []
        if trajectory is not None:
            path = world.frame(tool, trajectory.sample(np.linspace(0, trajectory.duration, _PATH_POINTS))).position
            target = world.transform(tool, trajectory.positions[-1])
            lines.append(Polyline("tool_path", path, _PATH))
        if isinstance(goal, PoseGoal):
            with contextlib.suppress(KomoError):
                target = (
                    world.transform(goal.relative_to, start) if goal.relative_to else np.eye(4)
                ) @ goal.pose.matrix
        if target is not None:
            tips = target[:3, 3] + _AXIS_LENGTH * target[:3, :3].T
            lines += [
                Polyline("target", np.array([target[:3, 3], tip]), color)
                for tip, color in zip(tips, _AXES, strict=True)
            ]
        return lines

    def robots(self) -> list[Solid]:
        """Return see-through robots along the plan, or the robot where it is blocked, with the link at fault in red."""
        world, result = self.setting[0], self.result
        if result.trajectory is not None:
            states = result.trajectory.sample(np.linspace(0, result.trajectory.duration, _GHOSTS))
            return [solid for q in states for solid in robot_solids(world, q, "plan", _GHOST)]
        if result.contact is None or result.state is None:
            return []
        solids = robot_solids(world, np.array([result.state[name] for name in world.joint_names]), "contact", _GHOST)
        return [solid._replace(color=_CONTACT) if solid.name in result.contact else solid for solid in solids]
