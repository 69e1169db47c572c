"""Thinning a sensor's points, and finding those on what is known, against plain NumPy."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros.collision.self_filter import cell_centers, near_known

from support import urdf


def test_cell_centers_are_those_of_the_occupied_cells():
    points = np.random.default_rng(0).normal(0, 0.2, (20_000, 3)).astype(np.float32)
    expected = (np.unique(np.floor(points.astype(float) / 0.05), axis=0) + 0.5) * 0.05
    unusable = [[np.nan, 0, 0], [0, np.inf, 0], [0, 0, -1e30]]
    assert cell_centers(np.r_[points, unusable], 0.05) == pytest.approx(expected)
    assert cell_centers(np.zeros((0, 3)), 0.05).shape == (0, 3)


def beyond(*excesses):
    return np.linalg.norm(np.maximum(np.column_stack(excesses), 0), axis=1)


BLOCK = trimesh.creation.box((0.6, 0.4, 0.5)).subdivide()
DISTANCES = {
    "box": (komo.Box((0.6, 0.4, 0.5)), lambda p: beyond(np.abs(p) - (0.3, 0.2, 0.25))),
    "mesh": (komo.Mesh(BLOCK.vertices, BLOCK.faces), lambda p: beyond(np.abs(p) - (0.3, 0.2, 0.25))),
    "sphere": (komo.Sphere(0.3), lambda p: np.linalg.norm(p, axis=1) - 0.3),
    "cylinder": (komo.Cylinder(0.4, 0.3), lambda p: beyond(np.hypot(*p.T[:2]) - 0.3, np.abs(p[:, 2]) - 0.2)),
    "capsule": (komo.Capsule(0.4, 0.2), lambda p: beyond(np.abs(p) - (0, 0, 0.2)) - 0.2),
    "plank": (komo.Box((9, 0.4, 0.5)), lambda p: beyond(np.abs(p) - (4.5, 0.2, 0.25))),
}


@pytest.mark.parametrize("link", [None, "body"])
@pytest.mark.parametrize("kind", DISTANCES)
def test_points_on_links_held_objects_and_far_obstacles_are_known(kind, link):
    random, q = np.random.default_rng(0), np.array([0.3, -0.2, 0.1])
    (shape, distance), turn, place = DISTANCES[kind], Rotation.random(random_state=1), np.array([-20.0, 3, 1])
    center = place + q if link else place
    points = np.r_[center + random.normal(0, 0.4, (4000, 3)), q + random.normal(0, 0.1, (1000, 3)), [[np.nan] * 3]]
    things = [
        komo.Obstacle("thing", shape, komo.Pose(place, turn.as_quat()), link),
        komo.Obstacle("earlier cloud", komo.PointCloud(points[:-1])),
    ]
    world = komo.Planner(komo.load_robot(urdf.gantry())).world(komo.Scene(things))
    on_thing = distance((points - center) @ turn.as_matrix()) <= 0.04
    on_link = np.linalg.norm(points - q, axis=1) <= 0.05 + 0.04
    assert on_thing.sum() > 100 and on_link.sum() > 100
    for _ in range(2):
        assert np.array_equal(near_known(world, q, points, 0.04), on_thing | on_link)
