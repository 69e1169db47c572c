"""A request as the node has understood it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.planning.base.request import Request
from komo_ros.planning.planner import Planner
from komo_ros.planning.sequences.resolve import Grip, with_grips


class ResolvedRequest(NamedTuple):
    """A request, its group's planner, the obstacles that it added to the node's scene, and doubts about its message."""

    planner: Planner
    request: Request
    own_obstacles: tuple[Obstacle, ...]
    warnings: tuple[str, ...] = ()
    grips: tuple[Grip, ...] = ()  # of a motion in a sequence: what its fingers close on, or let go of
    view: Callable[[Scene], Scene] = lambda scene: scene  # what else the request changes in the node's scene

    def within(self, scene: Scene) -> Scene:
        """Return the node's scene as this request sees it."""
        return with_grips(joined(self.view(scene), self.own_obstacles), self.grips)


def joined(scene: Scene, obstacles: Sequence[Obstacle]) -> Scene:
    """Return a scene with more obstacles."""
    return replace(scene, obstacles=(*scene.obstacles, *obstacles)) if obstacles else scene
