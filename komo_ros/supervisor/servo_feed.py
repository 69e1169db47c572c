"""Keeping the servo's scene up with the node's, from the planner's process. The servo is only given what is prepared.

Unlike a planned motion, the servo may go anywhere. So it rests while an update waits or a mesh is being prepared. A
camera's clouds never stop coming, so a large one gets a stand-in: its points within the robot's reach, made coarser.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import is_prepared, prepared
from komo_ros.collision.scene import Obstacle, Scene, index_of
from komo_ros.collision.world import CollisionWorld
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.supervisor.path_check import coarser, slow_shapes, with_placeholders
from komo_ros.supervisor.servo_scene import SceneNews
from komo_ros.supervisor.swept_volume import Sweep
from komo_ros.supervisor.tuning import TUNING


class FeedSources(NamedTuple):
    """None of these blocks, but for `sweeps`. `world` puts the servo's group into a scene whose shapes are prepared."""

    scene: Callable[[], Scene]
    first_waiting: Callable[[], object]  # the update whose turn it is, or None
    sweeps: Callable[[], Sequence[Sweep]]
    world: Callable[[Scene], CollisionWorld]


def within_reach(cloud: Obstacle, world: CollisionWorld) -> Obstacle:
    """Return a prepared stand-in for a fixed cloud, which has all of it that the robot in a world could meet."""
    shape, T = cloud.shape, cloud.pose.matrix
    assert isinstance(shape, PointCloud)
    points, is_near = shape.points @ T[:3, :3].T + T[:3, 3], np.zeros(len(shape.points), bool)
    for *center, radius in world.robot_geometry.holding(index_of(world.scene).held, world.kinematic_tree)[1]:
        is_near |= np.linalg.norm(points - center, axis=1) <= radius + shape.radius + world.most_clearance
    is_near[0] |= not is_near.any()  # the name stays, for the pairs that use it
    prepared(near := coarser(shape.points[is_near], shape.radius))
    return replace(cloud, shape=near)


class _UsableCloud(NamedTuple):
    source: Obstacle
    usable: Obstacle  # itself, or its stand-in
    outdated: float = math.inf  # since when the scene has had a newer one


class SceneFeed:
    """Call `news` often, from one thread. Stand-ins and sweeps take longer, so they are made in the `background`."""

    def __init__(self, sources: FeedSources, background: Executor) -> None:
        self._sources, self._background = sources, background
        self._sweeps, self._sweeps_due = sources.sweeps(), 0.0
        self._sweeping: Future[Sequence[Sweep]] | None = None
        self._clouds: dict[str, _UsableCloud] = {}
        self._cropping: tuple[Obstacle, Future[Obstacle]] | None = None
        self._first_waiting: tuple[object, float] = None, 0.0  # with the time at which it became the first
        self._live: Scene | None = None
        self._usable = Scene()
        self._slow: list[Obstacle] = []  # in the live scene
        self.last = SceneNews(self._usable)  # that was returned

    def news(self, now: float) -> SceneNews | None:
        """Return what the servo must know, unless it is what was last returned."""
        self._follow_sweeps(now)
        live, is_cropped = self._sources.scene(), self._take_stand_in()
        if live is not self._live or is_cropped or any(map(_is_ready, self._slow)):
            self._arrange(live, now)
        self._begin_stand_in()
        news, last = SceneNews(self._usable, self._sweeps, self._why_wait(now)), self.last
        if last.scene is news.scene and last.sweeps is news.sweeps and last.waiting == news.waiting:
            return None
        self.last = news
        return news

    def _follow_sweeps(self, now: float) -> None:
        if self._sweeping and self._sweeping.done():
            self._sweeps, self._sweeping = self._sweeping.result(), None
        if not self._sweeping and now >= self._sweeps_due:
            self._sweeping, self._sweeps_due = self._background.submit(self._sources.sweeps), now + TUNING.sweep_period

    def _take_stand_in(self) -> bool:
        if self._cropping is None or not self._cropping[1].done():
            return False
        (source, work), self._cropping = self._cropping, None
        if source.name in self._clouds or any(each.name == source.name for each in self._slow):
            self._clouds[source.name] = _UsableCloud(source, work.result())
        return True

    def _begin_stand_in(self) -> None:
        for each in filter(_is_fixed_cloud, () if self._cropping else self._slow):
            if each.name not in self._clouds or self._clouds[each.name].source is not each:
                world = self._sources.world(self._usable)
                self._cropping = each, self._background.submit(within_reach, each, world)
                return

    def _arrange(self, live: Scene, now: float) -> None:
        """Make the usable scene. A slow cloud is replaced by its stand-in, or until then by the last of its name."""
        slow, earlier, self._clouds = slow_shapes(live.obstacles), self._clouds, {}
        self._live, self._slow = live, [each for each in live.obstacles if each.shape in slow] if slow else []
        for each in filter(_is_fixed_cloud, live.obstacles):
            if each.shape not in slow:
                self._clouds[each.name] = _UsableCloud(each, each)
            elif last := earlier.get(each.name):
                self._clouds[each.name] = (
                    last if last.source is each else last._replace(outdated=min(last.outdated, now))
                )
        obstacles = [self._clouds[o.name].usable if o.name in self._clouds else o for o in live.obstacles]
        self._usable = with_placeholders(replace(live, obstacles=obstacles), slow) if slow else live

    def _why_wait(self, now: float) -> str:
        if (first := self._sources.first_waiting()) is not self._first_waiting[0]:
            self._first_waiting = first, now
        if first is not None and now - self._first_waiting[1] > TUNING.update_patience:
            return "an update of the scene is being read"
        for each in self._slow:
            if each.name not in self._clouds or now - self._clouds[each.name].outdated > TUNING.cloud_patience:
                return f"'{each.name}' is being prepared"
        return ""


def _is_fixed_cloud(obstacle: Obstacle) -> bool:
    return isinstance(obstacle.shape, PointCloud) and obstacle.link is None


def _is_ready(obstacle: Obstacle) -> bool:
    return isinstance(obstacle.shape, Mesh | PointCloud) and is_prepared(obstacle.shape)
