"""Culling changes no verdict, shapes are prepared once, and a request need not wait for one."""

import copy
import gc
import pickle
import threading
import weakref
from dataclasses import replace

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros import Status, maps
from komo_ros.collision.geometries import HORIZON
from komo_ros.collision.geometry import bvh_cache
from komo_ros.validation.validator import prove_free

from support import urdf


@pytest.fixture(scope="module")
def gantry():
    return komo.Planner(komo.load_robot(urdf.gantry()), parameters={"deadline": 120})


@pytest.fixture
def builds(monkeypatch):
    """The sizes of the meshes that are prepared. Each waits at the gate."""

    class Builds(list):
        gate, begun = threading.Event(), threading.Event()

    def mesh_tree(vertices, faces, pause):
        log.append(len(faces))
        log.begun.set()
        assert len(faces) < 1000 or log.gate.wait(60)
        return real(vertices, faces, pause)

    log, real = Builds(), bvh_cache.mesh_tree
    monkeypatch.setattr(bvh_cache, "mesh_tree", mesh_tree)
    yield log
    log.gate.set()


def ring(sections=12):
    torus = trimesh.creation.torus(0.2, 0.05, sections, 6)
    return komo.Mesh(torus.vertices, torus.faces)


def at(name, shape, *position):
    return komo.Obstacle(name, shape, komo.Pose(position))


def across(scene, **parameters):
    return komo.Request([-0.8, 0, 0], komo.JointGoal([0.8, 0, 0]), scene=scene, parameters=parameters)


def paired(world):
    return {name for index in range(len(world.model.pairs)) for name in world.pair_names(index)}


@pytest.mark.parametrize("seed", range(25))
def test_nothing_near_any_posture_is_culled(seed):
    random = np.random.default_rng(seed)
    mimic = '<mimic joint="joint1" multiplier="-0.4" offset="0.7"/>'
    text = urdf.random_robot(random).replace(
        "</robot>",
        urdf.link("extra", urdf.collision(urdf.BALL))
        + urdf.joint("follows", "link2", "extra", "prismatic", axis=(1, 0, 0), span=(-9, 9), more=mimic) * (seed % 2)
        + urdf.joint("aside", "link2", "extra", "prismatic", axis=(1, 0, 0), span=(0.5, 2)) * (1 - seed % 2)
        + "</robot>",
    )
    planner = komo.Planner(komo.load_robot(text, "<robot/>"))
    pole = komo.Obstacle("pole", komo.Sphere(0.2), komo.Pose(random.normal(0, 0.7, 3)), "link1")
    lower, upper = np.clip(planner.kinematics.limits[:2], -20, 20)
    bare, specks = planner.world(komo.Scene([pole])), []
    for _ in range(40):
        q = np.where(random.random(len(lower)) < 0.5, random.uniform(lower, upper), random.choice([lower, upper]))
        for _, (shape, T) in bare.robot_shapes(q):
            way = T[:3, 3] + random.normal(0, 0.05, 3)
            gap = 0.999 * HORIZON + (shape.radius if isinstance(shape, komo.Sphere) else 0)
            specks.append(T[:3, 3] + gap * way / np.linalg.norm(way))
    near = [at(f"speck{i}", komo.Sphere(1e-6), *place) for i, place in enumerate(specks)]
    names = paired(planner.world(komo.Scene([pole, *near, at("far", komo.Sphere(1), 0, 0, 30)])))
    assert {speck.name for speck in near} <= names and "far" not in names


def test_a_locked_joint_takes_the_reach_with_it():
    planner = komo.Planner(
        komo.load_robot(urdf.gantry(), '<robot><group name="z"><joint name="z"/></group></robot>'), "z"
    )
    scene = komo.Scene([at("ball", komo.Sphere(0.1), 40, 0, 0)])
    assert not paired(planner.world(scene)) and planner.check_state({"z": 0}, scene).success
    assert planner.check_state({"z": 0, "x": 40}, scene).status == Status.START_IN_COLLISION


@pytest.mark.parametrize("shape", [komo.Sphere(0.25), ring(), komo.PointCloud([[-0.24, 0, 0], [5, 5, 5]])])
def test_a_culled_obstacle_is_still_there_for_whoever_asks(gantry, shape):
    world, rest = gantry.world(komo.Scene([at("far", shape, 6, 0, 0)])), np.zeros((2, 3))
    assert not paired(world)
    assert world.transform("far", rest[0])[:3, 3] == pytest.approx([6, 0, 0])
    assert maps.Distance("body", "far").evaluate(world, rest)[0] == pytest.approx(5.7)
    assert world.near(rest[0], 10, 0.0).distances.min() == pytest.approx(5.7, abs=1e-6)
    assert set(world.contact(np.array([5.75, 0, 0]))) == {"body", "far"}
    past_the_limit = komo.Trajectory(world.joint_names, [0, 9], [[0, 0, 0], [9, 0, 0]], rest, rest)
    assert set(prove_free(world, past_the_limit, lambda: None).contact) == {"body", "far"}
    still = komo.Trajectory(world.joint_names, [0, 1], rest, rest, rest)
    assert 1 < prove_free(world, still, lambda: None, 10.0) <= 5.7
    pull = komo.Task(maps.Position("body"), target=[5.8, 0, 0], precision=1)
    keep_off = komo.Task(maps.Collisions(margin=0.05, substeps=0, tolerance=0), mode="inequality")
    assert komo.MotionProblem(world, [pull, keep_off], [5.6, 0, 0], 1).solve().path[0, 0] == pytest.approx(
        5.65, abs=5e-3
    )


def test_a_wide_margin_and_the_clearance_see_past_the_horizon():
    swing = komo.Planner(komo.load_robot(urdf.pendulum()))
    scene = komo.Scene([at("ball", komo.Sphere(0.05), 0.9, 0, 0)])
    assert not paired(swing.world(scene))
    assert 0.05 < komo.move_to(swing, [-1], joints=[1], scene=scene, collision_margin=0.5, deadline=60).clearance <= 0.3


def test_the_far_parts_of_a_cloud_around_the_robot_are_culled(gantry):
    points = np.random.default_rng(0).uniform(-3, 3, (3000, 3))
    points[np.arange(3000), np.arange(3000) % 3] = 3
    assert not paired(gantry.world(komo.Scene([komo.Obstacle("room", komo.PointCloud(points))])))
    invaded = komo.Scene([komo.Obstacle("room", komo.PointCloud(np.r_[points, [[1, 1, 1.05]]]))])
    assert gantry.check_state([1, 1, 1], invaded).status == Status.START_IN_COLLISION


def test_scenes_and_planners_share_one_tree_which_ends_with_its_shape(gantry, builds):
    mesh, far = ring(), ring(13)
    scene = komo.Scene([at("a", mesh, 0, 0.5, 0), at("b", mesh, 0, -0.5, 0), at("far", far, 9, 9, 9)])
    moved = replace(scene, obstacles=[at("a", mesh, 0, 0.6, 0), *scene.obstacles[1:]])
    assert gantry.plan(across(scene)).success and komo.Planner(gantry.robot).plan(across(moved)).success
    assert builds == [len(mesh.faces)]
    model, nodes = gantry.world(moved).model, weakref.ref(bvh_cache.prepared(mesh).arrays.nodes)
    assert builds == [len(mesh.faces), len(far.faces)]
    assert nodes().ctypes.data in model.geometries["nodes"]
    del mesh, scene, moved
    gc.collect()
    assert nodes() is not None, "a model must keep what it points to"
    del model
    gc.collect()
    assert nodes() is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda world: pickle.loads(pickle.dumps(world))])
def test_a_copied_world_points_to_its_own_trees(gantry, duplicate):
    world = gantry.world(komo.Scene([at("ring", ring(), 0, 0, 0)]))
    other = duplicate(world)
    assert not set(other.model.geometries["nodes"]) & set(world.model.geometries["nodes"])
    assert other.contact(np.array([0.2, 0, 0])) and not other.contact(np.zeros(3))


def test_deadline_cancel_and_other_requests_do_not_wait_for_a_mesh(gantry, builds):
    scene, cancel = komo.Scene([at("big", ring(100), 0, 0.5, 0)]), threading.Event()
    threading.Thread(target=lambda: builds.begun.wait(60) and cancel.set()).start()
    assert gantry.plan(across(scene), cancel=cancel).status == Status.CANCELLED
    assert "deadline" in gantry.plan(across(scene, deadline=0.02)).message
    assert gantry.plan(across(komo.Scene([at("small", ring(), 0, 0.5, 0)]))).success
    builds.gate.set()
    assert gantry.plan(across(scene)).success
    assert builds == [1200, 144]


def test_a_failed_preparation_is_reported_and_tried_again(gantry, monkeypatch):
    scene = komo.Scene([at("ring", ring(), 0, 0.5, 0)])
    with monkeypatch.context() as patch:
        patch.setattr(bvh_cache, "mesh_tree", lambda *_: 1 / 0)
        assert gantry.plan(across(scene)).status == Status.INTERNAL_ERROR
    assert gantry.plan(across(scene)).success


def test_a_pair_that_no_planned_joint_moves_earns_a_warning_and_no_refusal():
    ball = urdf.collision(urdf.BALL, (0.3, 0, 0))
    text = urdf.robot(
        urdf.link("base", urdf.collision('<box size="0.1 0.1 0.1"/>', (0, 0, -1))),
        *(urdf.link(name, ball) for name in ("left", "right", "finger")),
        urdf.joint("left", "base", "left", xyz=(0, 1, 0)),
        urdf.joint("right", "base", "right", xyz=(0, -1, 0)),
        urdf.joint("finger", "right", "finger"),
    )
    groups = "".join(f'<group name="{name}"><joint name="{name}"/></group>' for name in ("left", "finger"))
    robot, floor = komo.load_robot(text, f"<robot>{groups}</robot>"), at("floor", komo.Box((9, 9, 0.1)), 0, 0, -1.09)
    result = komo.move_to(komo.Planner(robot, "left"), [2], joints=[1], scene=komo.Scene([floor]), deadline=60)
    touches = [warning.partition(",")[0] for warning in result.warnings if "touches" in warning]
    assert result.success and sorted(touches) == ["'base' touches 'floor'", "'finger' touches 'right'"]
    assert set(komo.Planner(robot, "finger").check_state([0], komo.Scene([floor])).contact) == {"finger", "right"}


def test_a_scene_s_points_are_limited_in_all_and_a_shared_cloud_counts_once():
    clouds = [komo.PointCloud(np.zeros((1_100_000, 3))) for _ in range(2)]
    assert len(komo.Scene([komo.Obstacle(name, clouds[0]) for name in "ab"]).obstacles) == 2
    with pytest.raises(komo.InvalidInput, match="too many points: 2,200,000"):
        komo.Scene([komo.Obstacle(name, cloud) for name, cloud in zip("ab", clouds, strict=True)])
