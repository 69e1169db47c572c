"""The `weight` of MoveIt's attached objects, as the mass of the scene's obstacles."""

import importlib.util

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit import capabilities
from komo_ros.ros.moveit.records import (
    APPEND,
    MOVE,
    REMOVE,
    AttachedObject,
    Change,
    ExecuteRequest,
    MoveItError,
    Shapes,
    State,
)

from support import LEFT, RIGHT
from support.loads import Torques, crate
from support.moveit import Bench, joints, pose, solid, thing
from support.rig import obstacle

PARAMETERS = {"moveit_interface": True}
FAR = (0.0, 0.9, 0.9)


@pytest.fixture
def bench(planner):
    return Bench(planner)


def masses(bench):
    return [each.mass for each in bench.scene.obstacles]


def held(change, weight=0.0, link="tool"):
    return [AttachedObject(link, change, weight=weight)]


def test_the_shapes_of_an_object_share_its_weight_by_volume(bench):
    ring, dish = trimesh.creation.torus(0.1, 0.02), trimesh.creation.icosphere(1, 0.05)
    meshes = [komo.Mesh(ring.vertices + 3, ring.faces), komo.Mesh(dish.vertices, dish.faces[5:])]
    solids = [solid("BOX", 0.1, 0.2, 0.3), solid("SPHERE", 0.1), solid("CYLINDER", 0.2, 0.05)]
    geometry = [Shapes(solids), Shapes(list(map(to_messages.triangles, meshes)))]
    bench.apply(attached=held(Change("tool_set", pose=pose(FAR), geometry=geometry), 2.0))
    volumes = np.array([0.006, 4 / 3 * np.pi * 0.1**3, np.pi * 0.05**2 * 0.2, ring.volume, np.prod(dish.extents)])
    assert masses(bench) == pytest.approx(2.0 * volumes / volumes.sum())
    assert bench.listing().attached[0].weight == pytest.approx(2.0)


def test_an_object_keeps_its_mass_until_it_is_removed_or_given_another(bench):
    bench.update(add=[obstacle(komo.Obstacle("part", komo.Sphere(0.03), mass=2.0, center_of_mass=(0, 0, 0.01)))])
    for change in (
        lambda: bench.apply(Change("part", MOVE, pose=pose(FAR))),
        lambda: bench.apply(thing("part", FAR)),
        lambda: bench.apply(*bench.listing().changes, is_diff=False),
        lambda: bench.apply(attached=held(Change("part"))),
        lambda: bench.apply(attached=held(Change("part"), link="hand")),
        lambda: bench.apply(attached=bench.listing().attached),
        lambda: bench.apply(attached=held(Change("part", REMOVE), link="")),
    ):
        change()
        assert [(each.mass, each.center_of_mass) for each in bench.scene.obstacles] == [(2.0, (0, 0, 0.01))]
    bench.apply(attached=held(thing("part", FAR, solid("BOX", 0.1, 0.1, 0.1))))
    assert [(each.mass, each.center_of_mass) for each in bench.scene.obstacles] == [(2.0, None)]
    bench.apply(attached=held(thing("part", (0, 0, 1), solid("BOX", 0.1, 0.1, 0.2), operation=APPEND), 3.0))
    assert masses(bench) == pytest.approx([1.0, 2.0])
    bench.apply(Change("part", REMOVE), thing("part", FAR), attached=held(Change("part", REMOVE)))
    assert masses(bench) == [0.0]
    for weight in (-1.0, np.nan):
        with pytest.raises(komo.InvalidInput, match="'part': its weight"):
            bench.apply(attached=held(Change("part"), weight))


def test_a_weight_binds_plans_and_stored_trajectories(bench, planner):
    goal, box = (
        joints(RIGHT + np.array([0, -0.5, 0, 0, 0, 0.5, 0])),
        thing("crate", (0, 0, 0.09), solid("BOX", 0.04, 0.06, 0.05), frame="tool"),
    )
    torques, light = Torques(planner, [crate(12.0)]), bench.plan(goal).trajectory
    loaded = bench.plan(goal, start=State(attached=held(box, 12.0), is_diff=True)).trajectory
    assert torques.shares(loaded).max() <= 1 < torques.shares(light).max()
    bench.apply(attached=held(box, 12.0))
    with pytest.raises(MoveItError, match="effort limit"):
        capabilities.validated(bench.here(), ExecuteRequest(to_messages.trajectory(light)), ())
    untimed = to_messages.trajectory(light)
    for point in untimed.points:
        point.velocities, point.accelerations = [], []
    retimed = capabilities.validated(bench.here(), ExecuteRequest(untimed), ()).trajectory
    assert torques.shares(retimed).max() <= 1 and retimed.positions[0] == pytest.approx(LEFT)


@pytest.mark.skipif(not importlib.util.find_spec("moveit_msgs"), reason="moveit_msgs is not installed")
def test_the_weight_goes_into_the_node_and_comes_back(rig):
    from moveit_msgs import msg, srv

    part = msg.CollisionObject(id="part", primitives=[solid("SPHERE", 0.02)], pose=pose((0, 0, 0.07)))
    part.header.frame_id, scene = "tool", msg.PlanningScene(is_diff=True)
    scene.robot_state.attached_collision_objects = [
        msg.AttachedCollisionObject(link_name="tool", object=part, weight=1.5)
    ]
    assert rig.client.ask(srv.ApplyPlanningScene, "apply_planning_scene", scene=scene).success
    listed = rig.client.ask(srv.GetPlanningScene, "get_planning_scene").scene.robot_state.attached_collision_objects
    assert [each.weight for each in listed] == [each.mass for each in rig.update().obstacles] == [1.5]
