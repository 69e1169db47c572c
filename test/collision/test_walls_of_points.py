"""A large cloud's boxes lie along its walls, and one that stands for the points beneath it is as near as they are."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros.collision.distance import DistanceRequest, near_pairs
from komo_ros.collision.geometry.bvh_cache import prepared

from support import urdf

TURN = Rotation.from_euler("xyz", (10, 25, 40), degrees=True)
POINT, BALL = 0.008, 0.01


@pytest.fixture(scope="module")
def corner():
    """Return a floor, a ceiling and a wall with a round window, which are oblique to all axes."""
    u, v = (each.ravel() for each in np.meshgrid(np.arange(-0.6, 0.6, 0.01), np.arange(-0.4, 0.4, 0.01)))
    wall = np.column_stack([u, np.full(len(u), 0.4), v + 0.4])[np.hypot(u - 0.1, v) > 0.12]
    points = np.vstack([*(np.column_stack([u, v, np.full(len(u), z)]) for z in (0.0, 0.8)), wall])
    return komo.PointCloud(TURN.apply(points + np.random.default_rng(0).normal(0, 2e-4, points.shape)), POINT)


def test_the_outermost_box_mostly_lies_along_the_walls(corner):
    points = corner.points[::3].copy()
    clouds = [komo.PointCloud(turn.apply(points), POINT) for turn in Rotation.random(15, random_state=0)]
    assert np.median([prepared(cloud).arrays.nodes["half"][0].prod() for cloud in clouds]) < 1.12 * 0.4 * 0.4 * 0.6


def measured(corner, tolerance, rel_err):
    """Return the distances of a ball that is mostly before the window, the true ones, and the convex queries."""
    scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(BALL), link="body"), komo.Obstacle("corner", corner)])
    data = komo.Planner(komo.load_robot(urdf.gantry(""))).world(scene).data
    places = TURN.apply(np.random.default_rng(1).uniform((-0.15, 0.33, 0.15), (0.35, 0.47, 0.65), (600, 3)))
    query, before = DistanceRequest(0.0, 1.0, tolerance, 1e-7, False, rel_err), int(data.work[0])
    near, ours = near_pairs(data, query, places, np.arange(600), np.ones((1, 1)), False), np.full(600, np.inf)
    np.minimum.at(ours, near.sweeps, near.distances)
    true = cKDTree(corner.points).query(places)[0] - POINT - BALL
    return ours[true > 0], true[true > 0], data.work[0] - before


@pytest.mark.parametrize("tolerance", [0.0, 0.004, 0.02])
def test_a_distance_is_never_too_large_nor_too_small_by_more_than_the_tolerance(corner, tolerance):
    ours, true, _ = measured(corner, tolerance, 0.0)
    assert true.max() > 0.08 and (ours <= true + 1e-9).all()
    assert (ours >= true - tolerance - 1e-6)[ours > 0].all() and (true < tolerance + 1e-6)[ours <= 0].all()


def test_a_relative_error_spares_work_and_keeps_a_distance_within_a_third(corner):
    ours, true, work = measured(corner, 0.004, 0.08)
    assert (np.abs(ours - true) <= 0.004 + true / 3)[ours > 0].all()
    assert work < 0.8 * measured(corner, 0.004, 0.0)[2]
