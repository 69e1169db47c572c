"""A body inside a closed mesh is in contact, however the mesh was exported; one in a cavity or an open mesh is not."""

import itertools

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros.collision.geometry.point_queries import first_equal

from support import urdf


@pytest.fixture(scope="module")
def check_options():
    return komo.Planner(komo.load_robot(urdf.gantry(urdf.collision('<sphere radius="1e-3"/>'))))


def block(low=-0.5, high=0.5, divisions=0):
    mesh = trimesh.creation.box(bounds=np.broadcast_arrays(low, high, np.zeros(3))[:2])
    for _ in range(divisions):
        mesh = mesh.subdivide()
    return np.array(mesh.triangles)


def flipped(triangles):
    return triangles[:, ::-1]


def one_face_finer(triangles):
    return np.r_[triangles[1:], trimesh.Trimesh(triangles[0], [[0, 1, 2]]).subdivide().subdivide().triangles]


def within(points, low=-0.5, high=0.5):
    return ((points > low) & (points < high)).all(axis=1)


def hollow(points):
    return within(points) & ~within(points, -0.3, 0.3)


def nowhere(points):
    return np.zeros(len(points), bool)


BLOCK, FINE, RANDOM = block(), block(divisions=2), np.random.default_rng(0)
STEPS = (-0.5, -0.3, 0.3, 0.5)
CELLS = [block(np.take(STEPS, at), np.take(STEPS[1:], at)) for at in itertools.product(range(3), repeat=3)]
MESHES = {
    "plain": (BLOCK, within),
    "inside out": (flipped(BLOCK), within),
    "wound at random": (np.where(RANDOM.random((len(FINE), 1, 1)) < 0.5, FINE, flipped(FINE)), within),
    "two-sided": (np.r_[FINE, flipped(FINE)], within),
    "two-sided, with other diagonals": (np.r_[BLOCK, BLOCK * [-1, 1, 1]], within),
    "all twice": (np.r_[BLOCK, BLOCK], within),
    "one triangle twice": (np.r_[BLOCK, BLOCK[:1]], within),
    "a fin": (np.r_[BLOCK, [[*BLOCK[0, :2], (-0.9, 0.1, 0.8)]]], within),
    "triangles with no area": (np.r_[BLOCK, BLOCK[:3, [0, 1, 1]]], within),
    "a T-junction": (one_face_finer(BLOCK), within),
    "corners apart by rounding": (BLOCK + RANDOM.normal(0, 1e-7, BLOCK.shape), within),
    "cells that share faces": (np.concatenate(CELLS), within),
    "overlapping, one mirrored": (
        np.r_[block(high=(0.3, 0.5, 0.5)), flipped(block(-0.5, (0.1, 0.5, 0.5)) * [-1, 1, 1])[:, ::-1]],
        within,
    ),
    "one within another": (np.r_[BLOCK, block(-0.3, 0.3)], within),
    "a cavity": (np.r_[FINE, flipped(block(-0.3, 0.3))], hollow),
    "a cavity, all inside out": (np.r_[flipped(FINE), block(-0.3, 0.3)], hollow),
    "a cavity among cells": (np.concatenate(CELLS[:13] + CELLS[14:]), hollow),
    "a block in a cavity": (
        np.r_[BLOCK, flipped(block(-0.3, 0.3)), block(-0.1, 0.1)],
        lambda points: hollow(points) | within(points, -0.1, 0.1),
    ),
    "a hole": (FINE[1:], nowhere),
    "an open bin, two-sided": (np.r_[BLOCK[2:], flipped(BLOCK[2:])], nowhere),
}


def mesh_of(triangles):
    return komo.Mesh(triangles.reshape(-1, 3), np.arange(triangles.size // 3).reshape(-1, 3))


@pytest.mark.parametrize("kind", MESHES)
def test_what_a_mesh_encloses(check_options, kind):
    (triangles, solid), turn = MESHES[kind], Rotation.random(random_state=3)
    points = np.array(list(itertools.product((-0.6, -0.4, -0.2, 0.0, 0.2, 0.4), repeat=3)))
    if kind == "a fin":
        points = points[points[:, 0] > -0.5]
    world = check_options.world(
        komo.Scene([komo.Obstacle("mesh", mesh_of(triangles), komo.Pose((0, 0, 0), turn.as_quat()))])
    )
    assert [bool(world.contact(q)) for q in turn.apply(points)] == solid(points).tolist()


def test_a_finely_divided_rim_is_no_seam(check_options):
    tank = trimesh.creation.cylinder(0.3, 2.0, sections=8000)
    pipe = komo.Mesh(tank.vertices, tank.faces[np.abs(tank.face_normals[:, 2]) < 0.5])
    assert check_options.check_state([0.1, 0, 0], komo.Scene([komo.Obstacle("pipe", pipe)])).success


def test_a_robot_is_inside_a_mesh_whose_faces_are_all_out_of_reach(check_options):
    ring = trimesh.creation.torus(60, 20, 24, 12)
    scene = komo.Scene([komo.Obstacle("ring", komo.Mesh(ring.vertices, ring.faces), komo.Pose((60, 0, 0)))])
    assert check_options.check_state([0, 0, 0], scene).status == komo.Status.START_IN_COLLISION


@pytest.mark.parametrize("as_mesh", [False, True])
@pytest.mark.parametrize("intruder", [False, True])
def test_one_point_or_piece_of_thousands_inside_a_held_mesh_is_found(check_options, as_mesh, intruder):
    ball, ways = trimesh.creation.icosphere(2, 0.1), np.random.default_rng(0).normal(size=(3000, 3))
    points = 0.12 * ways / np.linalg.norm(ways, axis=1)[:, None]
    points[1234] *= 0.3 if intruder else 1
    shape = mesh_of(points[:, None] + 1e-3 * np.eye(3)) if as_mesh else komo.PointCloud(points, 0.005)
    held = komo.Obstacle("ball", komo.Mesh(ball.vertices, ball.faces), link="body")
    result = check_options.check_state([0, 0, 0], komo.Scene([held, komo.Obstacle("specks", shape)]))
    assert set(result.contact or ()) == ({"ball", "specks"} if intruder else set())


@pytest.mark.parametrize("moving", ["shell", "pea"])
def test_a_link_inside_another_is_found(tmp_path, moving):
    trimesh.creation.icosphere(2, 0.5).export(path := tmp_path / "shell.stl")
    shapes = {"shell": f'<mesh filename="{path}"/>', "pea": urdf.BALL}
    links = [urdf.link(name, urdf.collision(shape)) for name, shape in shapes.items()]
    slide = urdf.joint("slide", *({*shapes} - {moving}), moving, "prismatic")
    planner = komo.Planner(komo.load_robot(urdf.robot(*links, slide), "<robot/>"))
    assert [planner.check_state([q]).success for q in (0.0, 0.4, 0.6)] == [False, False, True]


@pytest.mark.parametrize("vertices", [3, 1000, 10**6])
def test_equal_rows_are_found_though_many_end_with_one_vertex(vertices):
    random = np.random.default_rng(0)
    rows = np.c_[random.integers(500, size=3000), random.choice(random.integers(vertices, size=5), 3000)]
    firsts, numbers = np.unique(rows, axis=0, return_index=True, return_inverse=True)[1:]
    assert first_equal(rows, vertices).tolist() == first_equal(rows).tolist() == firsts[numbers].tolist()
