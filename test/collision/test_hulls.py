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
def furthest(pool, node, way):
    return support(pool, node, way)


def corners_beneath(pool, index):
    first = last = index
    while pool.nodes["child"][first]:
        first = pool.nodes["child"][first]
    while pool.nodes["child"][last]:
        last = pool.nodes["child"][last] + 1
    return pool.points[pool.nodes["first"][first] : pool.nodes["first"][last] + 3]


@pytest.mark.parametrize("kind", SOLIDS)
@pytest.mark.parametrize("angles", [(0, 0, 0), (90, 195, 15)])
def test_no_support_stops_short(kind, angles):
    solid, random, turn = SOLIDS[kind](), np.random.default_rng(0), Rotation.from_euler("xyz", angles, degrees=True)
    mesh = komo.Mesh((turn.apply(np.array(solid.vertices)) + 1).round(13), solid.faces)
    pool = prepared(mesh).pool
    assert len(corners_beneath(pool, 0)) == 3 * len(solid.faces)
    # Next to a face's normal, gains along its edges are tiny.
    normals = turn.apply(solid.face_normals[random.integers(len(solid.faces), size=1500)])
    ways = normals + random.normal(size=normals.shape) * 10 ** random.uniform(-17, 0, (len(normals), 1))
    ways = np.r_[[[0.2663273992799661, -0.9636332974122038, -0.021922237824925535]], ways]
    ways /= np.linalg.norm(ways, axis=1)[:, None]
    for index in {0, *np.flatnonzero(pool.nodes["kind"] == HULL)[:3].tolist()}:
        node = pool.nodes[index]
        reached = np.array([np.dot(furthest(pool, node, tuple(way)), way) for way in ways.tolist()]) + node["rounding"]
        assert (reached >= (corners_beneath(pool, index) @ ways.T).max(axis=0) - 1e-12).all()
        assert node["rounding"] <= 2e-5
