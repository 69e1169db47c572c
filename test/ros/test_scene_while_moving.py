"""No slow work on the scene holds up a stop. Here that work does not end at all until the test lets it."""

import importlib.util
import sys
import threading

import numpy as np
import pytest
import trimesh
from komo_interfaces.action import MoveTo
from komo_interfaces.msg import Obstacle, SceneUpdate
from sensor_msgs.msg import PointCloud2

import komo_ros as komo
from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.supervisor.tuning import TUNING

from support import LEFT, RIGHT, pose_at
from support.rig import PATIENT, Rig, at, ball, cloud, expect, obstacle, state
from support.ros_harness import Domain, until, wait

QUICK = TUNING.quick_shape_size
# The node, in which each kind of slow work waits for as long as the file that GATE names exists, and says so in it.
GATED = f"""
import contextlib, os, time
from komo_ros.collision.geometry import bvh_cache
from komo_ros.files import scenes
from komo_ros.ros import planner_main
from komo_ros.ros.base import to_messages

def gate(module, name, is_slow):
    def gated(*arguments, work=getattr(module, name)):
        with contextlib.suppress(FileNotFoundError):
            while is_slow(*arguments):
                with open(os.environ["GATE"], "r+") as file:
                    file.write("waiting")
                time.sleep(0.01)
        return work(*arguments)
    setattr(module, name, gated)

gate(bvh_cache, "mesh_tree", lambda vertices, faces, pause: len(faces) > {QUICK})
gate(bvh_cache, "cloud_tree", lambda points, radius, pause: len(points) > {QUICK})
gate(scenes, "load_mesh", lambda *_: True)
gate(to_messages, "primitive", lambda *_: True)
planner_main.main()
"""
BLOCKED = Status.EXECUTION_FAILED


class GatedDomain(Domain):
    def run(self, command, **environment):
        if "GATE" in environment:
            command = [sys.executable, "-c", GATED, *command[3:]]
        return super().run(command, **environment)


class Cell(Rig):
    def __init__(self, domain, gate):
        parameters = {"jump_tolerance": 1.0, "moveit_interface": bool(importlib.util.find_spec("moveit_msgs"))}
        super().__init__(domain, DEMO_ROBOT | PATIENT | parameters, GATE=str(gate))
        self.gate, self.states = gate, self.add_hardware()[1]
        self.topic = self.client.publisher(SceneUpdate, "komo_planner/scene_update")
        self.camera = self.client.publisher(PointCloud2, "komo_planner/point_cloud")

    def swing(self, duration):
        """Begin a swing, shut the gate, and return the future of the result."""
        expect(self.move(joint_goal=state(LEFT), execute=True))
        result = self.client.send(MoveTo.Goal(joint_goal=state(RIGHT), execute=True, duration=duration))[1]
        until(lambda: self.states[-1].position[0] > LEFT[0] + 1e-4)
        self.gate.touch()
        return result

    def add(self, *obstacles):
        self.topic.publish(SceneUpdate(add=list(obstacles)))


@pytest.fixture(scope="module")
def _cell(tmp_path_factory):
    with GatedDomain() as domain:
        yield Cell(domain, tmp_path_factory.mktemp("gate") / "shut")


@pytest.fixture
def cell(_cell):
    yield _cell
    _cell.gate.unlink(missing_ok=True)
    _cell.reset()


@pytest.fixture(scope="module")
def ahead(planner):
    return np.array(pose_at(planner, RIGHT).position)


@pytest.fixture(scope="module")
def globe():
    """A mesh too large to be prepared at once. Its scale is its radius, and its first triangles are far above."""
    above = trimesh.creation.box(bounds=[(0, 0, 100), (1, 1, 101)])
    sphere = above + trimesh.creation.uv_sphere(count=(60, 110))
    assert len(sphere.faces) > QUICK
    mesh = obstacle(komo.Obstacle("globe", komo.Mesh(sphere.vertices, sphere.faces))).mesh
    return lambda radius, place: Obstacle(name="globe", mesh=mesh, mesh_scale=[radius] * 3, pose=at(place))


def room():
    """The points of two walls, on either side of the robot."""
    y, z = np.mgrid[-1.5:1.5:0.02, -0.5:1.5:0.02].reshape(2, -1) + 0.01
    return np.vstack([np.c_[np.full_like(y, x), y, z] for x in (-1.5, 1.5)])


@pytest.mark.parametrize("work", ["listing", "file"])
def test_an_obstacle_stops_the_robot_behind_a_call_that_is_not_answered_yet(cell, work, ahead, tmp_path):
    cell.update(add=[ball("listed", (2, 0, 0))])
    result = cell.swing(10.0)
    trimesh.creation.box().export(tmp_path / "cube.stl")
    file = Obstacle(name="cube", mesh_uri=str(tmp_path / "cube.stl"), pose=at((3, 0, 0)))
    answer = cell.client.begin_call("update_scene", update=SceneUpdate(add=[file] * (work == "file")))
    cell.client.begin_call("update_scene", update=SceneUpdate(add=[ball("intruder", ahead)]))
    expect(wait(result).result, BLOCKED, "'intruder'")
    assert not answer.done()
    cell.gate.unlink()
    assert len(expect(wait(answer)).obstacles) == 1 + (work == "file")


def test_an_obstacle_stops_the_robot_behind_a_large_mesh(cell, ahead, globe):
    result = cell.swing(10.0)
    cell.add(globe(0.5, (3, 0, 0)))
    cell.add(ball("intruder", ahead))
    expect(wait(result).result, BLOCKED, "'intruder'")


def test_a_box_stands_in_for_a_large_mesh_on_the_path(cell, ahead, globe):
    result = cell.swing(10.0)
    cell.add(globe(0.02, ahead))
    assert "a box stood in" in expect(wait(result).result, BLOCKED, "'globe'").status.message


def test_a_large_cloud_counts_at_once_also_behind_a_large_mesh(cell, ahead, globe):
    result = cell.swing(10.0)
    cell.add(globe(0.5, (3, 0, 0)))
    cell.camera.publish(cloud(np.vstack([room(), ahead])))
    expect(wait(result).result, BLOCKED, "'point_cloud'")


def test_a_mesh_and_a_cloud_that_surround_the_robot_do_not_stop_it(cell):
    result = cell.swing(2.0)
    box = trimesh.creation.box((3.5, 3.5, 3.5))
    vertices, faces = trimesh.remesh.subdivide_to_size(box.vertices, box.faces[:10], 0.1)  # it is open, so not solid
    assert len(faces) > QUICK
    cell.add(obstacle(komo.Obstacle("hall", komo.Mesh(vertices, faces))))
    cell.camera.publish(cloud(room()))
    expect(wait(result).result, words="arrived")


def test_the_cloud_loses_its_points_on_a_large_mesh_once_that_is_prepared(cell, globe):
    cell.camera.publish(cloud([(2.0, 0.0, 0.5)]))
    until(lambda: cell.update().obstacles)
    cell.update(add=[globe(0.5, (2, 0, 0))])
    assert not cell.update(remove=["globe"]).obstacles


@pytest.mark.parametrize("work", ["listing", "mesh", "file"])
def test_an_object_on_moveits_topic_stops_the_robot_behind_slow_work(cell, work, ahead, globe, tmp_path):
    messages, services = (pytest.importorskip(f"moveit_msgs.{part}") for part in ("msg", "srv"))
    topic, intruder = cell.client.publisher(messages.CollisionObject, "collision_object"), ball("intruder", ahead)
    cell.update(add=[ball("listed", (2, 0, 0))])
    result = cell.swing(10.0)
    if work == "listing":
        threading.Thread(target=cell.client.ask, args=(services.GetPlanningScene, "get_planning_scene")).start()
        until(cell.gate.read_text)
    elif work == "mesh":
        topic.publish(messages.CollisionObject(id="globe", meshes=[globe(1.0, ahead).mesh], pose=at((3, 0, 0)).pose))
    else:
        trimesh.creation.box().export(tmp_path / "cube.stl")
        cell.add(Obstacle(name="cube", mesh_uri=str(tmp_path / "cube.stl"), pose=at((3, 0, 0))))
        until(cell.gate.read_text)
    topic.publish(messages.CollisionObject(id="intruder", primitives=[intruder.primitive], pose=intruder.pose.pose))
    expect(wait(result).result, BLOCKED, "'intruder'")
