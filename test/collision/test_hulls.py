"""Every node of a tree reaches at least as far, in any direction, as the triangles beneath it."""

import numba
import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros.collision.geometry.bvh_cache import prepared
from komo_ros.collision.geometry.convex import HULL, support

SOLIDS = {
    "pipe with collinear vertices": lambda: trimesh.creation.cylinder(0.1, 2.0, sections=64).subdivide().subdivide(),
    "box with coplanar vertices": lambda: trimesh.creation.box((1, 0.5, 0.2)).subdivide().subdivide().subdivide(),
    "thin disc": lambda: trimesh.creation.cylinder(0.5, 1e-6, sections=300),
    "needle": lambda: trimesh.creation.cone(1e-4, 3.0, sections=100),
    "ring with too many vertices for one hull": lambda: trimesh.creation.torus(0.3, 0.1, 130, 60),
}


@numba.njit
def furthest(bvh, node, direction):
    return support(bvh, node, direction)


def corners_beneath(bvh, index):
    first = last = index
    while bvh.nodes["child"][first]:
        first = bvh.nodes["child"][first]
    while bvh.nodes["child"][last]:
        last = bvh.nodes["child"][last] + 1
    return bvh.points[bvh.nodes["first"][first] : bvh.nodes["first"][last] + 3]


@pytest.mark.parametrize("kind", SOLIDS)
@pytest.mark.parametrize("angles", [(0, 0, 0), (90, 195, 15)])
def test_no_support_stops_short(kind, angles):
    solid, random, turn = SOLIDS[kind](), np.random.default_rng(0), Rotation.from_euler("xyz", angles, degrees=True)
    mesh = komo.Mesh((turn.apply(np.array(solid.vertices)) + 1).round(13), solid.faces)
    bvh = prepared(mesh).arrays
    assert len(corners_beneath(bvh, 0)) == 3 * len(solid.faces)
    # Next to a face's normal, gains along its edges are tiny.
    normals = turn.apply(solid.face_normals[random.integers(len(solid.faces), size=1500)])
    directions = normals + random.normal(size=normals.shape) * 10 ** random.uniform(-17, 0, (len(normals), 1))
    directions = np.r_[[[0.2663273992799661, -0.9636332974122038, -0.021922237824925535]], directions]
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    for index in {0, *np.flatnonzero(bvh.nodes["kind"] == HULL)[:3].tolist()}:
        node = bvh.nodes[index]
        reached = (
            np.array([np.dot(furthest(bvh, node, tuple(direction)), direction) for direction in directions.tolist()])
            + node["rounding"]
        )
        assert (reached >= (corners_beneath(bvh, index) @ directions.T).max(axis=0) - 1e-12).all()
        assert node["rounding"] <= 2e-5
