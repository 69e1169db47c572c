"""What the servo is told of the node's scene, and how that reaches another process."""

import pickle
import subprocess
import sys
from concurrent.futures import Future

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.collision.geometry import bvh_cache
from komo_ros.occupancy.grid import MapObstacle, OccupancyMap
from komo_ros.supervisor.servo_feed import FeedSources, SceneFeed
from komo_ros.supervisor.servo_scene import SceneNews
from komo_ros.supervisor.servo_transfer import FittedGroup, ParcelPacker, ParcelUnpacker, WorldMaker

from support import LEFT, WALL, pose_at


class Background:
    """An executor that works only when it is told to."""

    def __init__(self):
        self._waiting = []

    def submit(self, work, *arguments):
        self._waiting.append((future := Future(), work, arguments))
        return future

    def finish(self):
        while self._waiting:
            future, work, arguments = self._waiting.pop(0)
            future.set_result(work(*arguments))


class Fed:
    def __init__(self, planner):
        self.scene, self.update, self.background = komo.Scene([WALL]), None, Background()
        sources = FeedSources(lambda: self.scene, lambda: self.update, tuple, planner.world)
        self.feed = SceneFeed(sources, self.background)
        assert self.feed.news(0.0) == SceneNews(self.scene) and self.feed.news(0.0) is None


def room(spot, seed=0):
    """Return a cloud that is slow to prepare: a distant floor, and a small patch."""
    random = np.random.default_rng(seed)
    points = np.r_[random.uniform((-5, -5, -3), (5, 5, -3), (30_000, 3)), random.normal(spot, 0.005, (50, 3))]
    return komo.Obstacle("cloud", komo.PointCloud(points, 0.01))


def test_the_servo_rests_while_an_update_waits(planner):
    fed = Fed(planner)
    for time in np.arange(1, 1.2, 0.02):  # many that are each quick
        fed.update = object()
        assert fed.feed.news(time) is None
    assert "being read" in fed.feed.news(1.3).waiting
    fed.update = None
    assert fed.feed.news(1.31).waiting == ""


def test_the_servo_rests_until_a_large_mesh_is_prepared(planner):
    fed, sphere = Fed(planner), trimesh.creation.uv_sphere(0.1, (90, 90))
    fed.scene = komo.Scene([WALL, komo.Obstacle("scan", mesh := komo.Mesh(sphere.vertices, sphere.faces))])
    news = fed.feed.news(1.0)
    assert news.waiting == "'scan' is being prepared" and news.scene.obstacles[1].shape is not mesh
    bvh_cache.prepared(mesh)
    assert fed.feed.news(1.1) == SceneNews(fed.scene)


def test_a_large_cloud_has_a_stand_in_and_until_then_the_one_before_it(planner):
    def blocks(news):
        return not planner.check_state(LEFT, news.scene).success

    fed, hand = Fed(planner), np.add(pose_at(planner, LEFT).position, (0, 0, 0.12))
    fed.scene = komo.Scene([first := room(hand)])
    assert fed.feed.news(1.0).waiting == "'cloud' is being prepared"
    fed.background.finish()
    news = fed.feed.news(1.1)
    assert not news.waiting and blocks(news) and len(news.scene.obstacles[0].shape.points) == 50
    assert not bvh_cache.is_prepared(first.shape)

    fed.scene = komo.Scene([second := room((0, 0, 1.5), 1), WALL])
    news = fed.feed.news(2.0)
    assert not news.waiting and blocks(news) and news.scene.obstacles[1] is WALL
    assert fed.feed.news(2.6).waiting == "'cloud' is being prepared"
    fed.background.finish()
    news = fed.feed.news(2.7)
    assert not news.waiting and not blocks(news)
    bvh_cache.prepared(second.shape)
    assert fed.feed.news(2.8).scene is fed.scene


def test_a_scene_crosses_with_its_trees_and_only_what_changed_follows(planner, monkeypatch):
    def cross(scene):
        parcel = pickle.loads(pickle.dumps(packer.pack(fitted, SceneNews(scene)), protocol=5))
        return parcel, *unpacker.unpack(parcel)

    ring, tool = trimesh.creation.torus(0.1, 0.02), np.array(pose_at(planner, LEFT).position)
    mesh = komo.Obstacle("ring", komo.Mesh(ring.vertices, ring.faces), komo.Pose(tool + np.array([0.1, 0.15, 0])))
    scene = komo.Scene([mesh, WALL, room((0.4, 0.3, 0.4))], allowed=[("wall", "tool")], link_padding={"tool": 0.01})
    own = planner.world(scene)
    packer, unpacker, fitted = ParcelPacker(), ParcelUnpacker(), FittedGroup.of(planner)
    monkeypatch.setattr(bvh_cache, "begin_preparing", lambda _: pytest.fail("a tree was built"))

    _, group, news = cross(scene)
    states = LEFT + np.random.default_rng(0).normal(0, 0.3, (20, 7))
    there, here = (world.near(states, 0.2, 0.0) for world in (WorldMaker(group).world(news.scene), own))
    assert len(here.pairs) and (there.pairs == here.pairs).all() and (there.distances == here.distances).all()
    assert (news.scene.allowed, news.scene.link_padding) == (scene.allowed, scene.link_padding)
    trees = [bvh_cache.prepared(each.obstacles[0].shape) for each in (scene, news.scene)]
    assert trees[0].ref != trees[1].ref

    moved = MapObstacle("ring", mesh.shape, komo.Pose((1, 0, 0)), source=OccupancyMap())
    parcel, same_group, later = cross(komo.Scene([moved, WALL]))
    assert len(parcel.new_parts) == 1 and not parcel.new_shapes and same_group is group
    assert later.scene.obstacles[1] is news.scene.obstacles[1] and later.scene.obstacles[0].pose == moved.pose
    assert type(later.scene.obstacles[0]) is komo.Obstacle  # the map itself stays behind
    assert len(cross(scene)[0].new_shapes) == 1  # the cloud, which both ends had forgotten


_IN_ANOTHER_PROCESS = """
import pickle, sys
import numba.core.caching
import komo_ros as komo
from komo_ros.supervisor.servo_transfer import ParcelUnpacker, WorldMaker, load_kernels

load_kernels()
load = numba.core.caching.Cache.load_overload
numba.core.caching.Cache.load_overload = lambda cache, *rest: print(cache, file=sys.stderr) or load(cache, *rest)
parcel, start, goal = pickle.load(sys.stdin.buffer)
group, news = ParcelUnpacker().unpack(parcel)
servo = komo.Servo(WorldMaker(group), start, news.scene, go_round=False)
for target in (goal, komo.Twist("tool", (0, 0, -0.5)), komo.Jog({"joint1": -2.0}), None):
    print(*{servo.step(target).contact for _ in range(150)})
"""


def test_after_its_warm_up_the_other_process_loads_no_kernel(planner):
    ring, tool = trimesh.creation.torus(0.1, 0.02), np.array(pose_at(planner, LEFT).position)
    mesh, small = komo.Mesh(ring.vertices, ring.faces), komo.Mesh(ring.vertices / 5, ring.faces)
    patch = komo.PointCloud(np.random.default_rng(0).uniform((0, -0.8, 0.1), (0.6, 0, 0.1), (3000, 3)))
    obstacles = [komo.Obstacle("ring", mesh, komo.Pose(np.add(tool, (0, 0.25, 0)))), komo.Obstacle("floor", patch)]
    scene = komo.Scene([*obstacles, komo.Obstacle("part", small, komo.Pose((0, 0, 0.03)), "tool", mass=0.5)])
    parcel = ParcelPacker().pack(FittedGroup.of(planner), SceneNews(scene))
    given = pickle.dumps((parcel, LEFT, komo.PoseGoal("tool", komo.Pose(np.add(tool, (0, 0.25, 0)), (1, 0, 0, 0)))), 5)
    done = subprocess.run([sys.executable, "-c", _IN_ANOTHER_PROCESS], input=given, capture_output=True, check=False)
    assert done.returncode == 0 and b"Cache" not in done.stderr, done.stderr.decode()
    assert b"'ring'" in done.stdout and b"'floor'" in done.stdout
