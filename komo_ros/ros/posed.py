"""A request as the node has understood it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request


class Posed(NamedTuple):
    """A request, its group's planner, the obstacles that it added to the node's scene, and doubts about its message."""

    planner: Planner
    request: Request
    own_obstacles: tuple[Obstacle, ...]
    warnings: tuple[str, ...] = ()


def joined(scene: Scene, obstacles: Sequence[Obstacle]) -> Scene:
    """Return a scene with more obstacles."""
    return replace(scene, obstacles=(*scene.obstacles, *obstacles)) if obstacles else scene
