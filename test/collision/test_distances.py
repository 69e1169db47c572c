"""Seeded comparisons of the compiled distances with Coal's, and of FCL's patches with Coal's whole meshes."""

import itertools

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros import maps
from komo_ros.collision.geometry import fcl

from support import urdf
from support.oracle import distance, solid

KINDS = ("box", "sphere", "cylinder", "capsule", "hull", "torus")


@pytest.fixture(scope="module")
def body():
    return komo.Planner(komo.load_robot(urdf.gantry("")))


def random_shape(kind, random):
    a, b, c = random.uniform(0.02, 0.25, 3)
    if kind in ("hull", "torus"):
        mesh = (
            trimesh.convex.convex_hull(random.normal(size=(80, 3)) * (a, b, c) / 2)
            if kind == "hull"
            else trimesh.creation.torus(a + 0.05, 0.04, 30, 12)
        )
        return komo.Mesh(mesh.vertices, mesh.faces)
    return {
        "box": komo.Box((a, b, c / 20)),
        "sphere": komo.Sphere(a),
        "cylinder": komo.Cylinder(a, b),
        "capsule": komo.Capsule(a, b),
    }[kind]


def random_pose(random):
    return komo.Pose(random.normal(0, 0.13, 3), Rotation.random(random_state=random).as_quat())


def pair(body, shapes, poses):
    return body.world(
        komo.Scene([komo.Obstacle("a", shapes[0], poses[0], "body"), komo.Obstacle("b", shapes[1], poses[1])])
    )


@pytest.mark.parametrize("kinds", list(itertools.combinations_with_replacement(KINDS, 2)), ids="-".join)
def test_distances_and_contact_agree_with_coal(body, kinds):
    random = np.random.default_rng([KINDS.index(kind) for kind in kinds])
    shapes, apart = [random_shape(kind, random) for kind in kinds], 0
    theirs = list(map(solid, shapes))
    for _ in range(80):
        poses = random_pose(random), random_pose(random)
        world, expected = pair(body, shapes, poses), distance(theirs[0], poses[0].matrix, theirs[1], poses[1].matrix)
        (ours,), gradient = (part[0] for part in maps.Distance("a", "b").evaluate(world, np.zeros((1, 3))))
        assert (
            fcl.collide(
                *(fcl.Placed(shape, pose.matrix) for shape, pose in zip(shapes, poses, strict=True)), np.zeros(3)
            )
            == (expected <= 0)
            or abs(expected) < 1e-4
        )
        if expected <= 0:
            assert ours <= 1e-9 and world.contact(np.zeros(3))
            assert np.linalg.norm(gradient) == pytest.approx(1)
        elif not world.contact(np.zeros(3)):
            apart += 1
            assert ours == pytest.approx(expected, abs=2e-6)
        else:  # Coal sees only surfaces, so one must lie inside a mesh
            assert "hull" in kinds or "torus" in kinds
    assert 3 <= apart < 80


@pytest.mark.parametrize("kinds", [("box", "sphere"), ("box", "box"), ("cylinder", "capsule")], ids="-".join)
def test_the_depth_and_gradient_of_an_overlap_lead_out(body, kinds):
    random, overlaps = np.random.default_rng(1), 0
    for _ in range(600):
        world = pair(body, [random_shape(kind, random) for kind in kinds], (random_pose(random), random_pose(random)))
        value, gradient = maps.Distance("a", "b").evaluate(world, np.zeros((1, 3)))
        if value[0, 0] < 0:
            overlaps += 1
            assert world.contact((1e-4 - value[0, 0]) * gradient[0, 0]) is None
    assert overlaps >= 5


@pytest.mark.parametrize(
    "shape", [komo.Sphere(0.1), komo.Capsule(0.3, 0.1), komo.Cylinder(0.3, 0.1), komo.Box((0.2, 0.2, 0.2))]
)
def test_concentric_shapes_have_a_finite_depth(body, shape):
    world = pair(body, [shape] * 2, [komo.Pose()] * 2)
    value, gradient = maps.Distance("a", "b").evaluate(world, np.zeros((1, 3)))
    assert value[0, 0] == pytest.approx(-0.2, abs=1e-3) and np.linalg.norm(gradient) == pytest.approx(1)
    assert set(world.contact(np.zeros(3))) == {"a", "b"}


def test_the_distance_to_a_cloud_is_that_to_its_nearest_ball(body):
    random = np.random.default_rng(0)
    points, path = random.uniform(-1, 1, (5000, 3)), random.uniform(-1.2, 1.2, (50, 3))
    world = pair(body, [komo.Sphere(0.002), komo.PointCloud(points, 0.001)], [komo.Pose()] * 2)
    expected = np.linalg.norm(points - path[:, None], axis=2).min(axis=1) - 0.003
    assert maps.Distance("a", "b").evaluate(world, path)[0][:, 0] == pytest.approx(expected, abs=1e-6)


def test_the_broad_phase_drops_no_near_pair():
    random, ball = np.random.default_rng(0), komo.Planner(komo.load_robot(urdf.gantry()))
    centers, q = random.uniform(-1, 1, (2000, 3)), random.uniform(-1, 1, (20, 3))
    world = ball.world(
        komo.Scene([komo.Obstacle(f"o{i}", komo.Sphere(0.01), komo.Pose(center)) for i, center in enumerate(centers)])
    )
    gaps = np.linalg.norm(centers - q[:, None], axis=2) - 0.06
    assert np.sort(world.near(q, 0.1, 0.0).distances) == pytest.approx(np.sort(gaps[gaps < 0.1]), abs=1e-6)


@pytest.mark.parametrize("is_link", [False, True], ids=["in patches", "whole"])
def test_fcl_places_two_copies_of_one_mesh_anew_at_each_call(is_link):
    ball = trimesh.creation.icosphere(3, 0.1)
    mesh = komo.Mesh(ball.vertices, ball.faces)
    if is_link:
        fcl.build_ahead(mesh)
    here = fcl.Placed(mesh, np.eye(4))
    found = [fcl.collide(here, fcl.Placed(mesh, komo.Pose((x, 0, 0)).matrix), np.zeros(3)) for x in (0.19, 0.201, 0.19)]
    assert found == [True, False, True]
