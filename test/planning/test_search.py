"""The trees of a search, and its second thread."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.planning.search import paths
from komo_ros.planning.search.rrt_connect import add_node, copied, empty_trees, merge_trees, nearest

from support import urdf


def grown(random, count, trees=None):
    trees = trees or empty_trees(1000, 5)
    for tree in (0, 1):
        for _ in range(count):
            add_node(trees, tree, int(random.integers(-1, trees.sizes[tree])), random.normal(size=5))
    return trees


@pytest.mark.parametrize("count", [1, 17, 64, 65, 700])
def test_the_nearest_node_is_that_of_a_plain_scan(count):
    random, weights = np.random.default_rng(count), np.array([1.0, 0.0, 4.0, 0.5, 1.0])
    trees = grown(random, count)
    for features in random.normal(size=(50, 5)):
        squares = (trees.features[1, :count] - features) ** 2 @ weights
        assert nearest(trees, 1, features, weights, 0.0) == squares.argmin()


def path_to_root(trees, node):
    return [] if node < 0 else [trees.features[0, node].tolist(), *path_to_root(trees, trees.parents[0, node])]


def test_merged_nodes_keep_their_paths_to_the_root():
    random = np.random.default_rng(0)
    one = grown(random, 20)
    other, common = grown(random, 70, copied(one, 100)), one.sizes.copy()
    merge_trees(grown(random, 30, one), other, common)
    assert one.sizes.tolist() == [120, 120]
    assert all(path_to_root(one, node + 30) == path_to_root(other, node) for node in range(20, 90))


@pytest.fixture(scope="module")
def maze():
    """A ball must pass four walls, each by one small window."""
    walls = []
    for i, x in enumerate((-0.6, -0.2, 0.2, 0.6)):
        for axis in (1, 2):
            for side in (-1, 1):
                size, center = np.array([0.05, 5.0, 5.0]), np.array([x, 0.0, 0.0])
                size[axis], center[axis] = 2.0, 0.6 * (-1) ** i + 1.075 * side
                walls.append(komo.Obstacle(f"wall{len(walls)}", komo.Box(size), komo.Pose(center)))
    planner = komo.Planner(komo.load_robot(urdf.gantry()), None, {"deadline": 120})
    return planner, lambda **given: komo.Request(
        [-0.9, 0, 0], komo.JointGoal([0.9, 0, 0]), scene=komo.Scene(walls), parameters=given
    )


@pytest.fixture
def threads_used(monkeypatch):
    """The threads that a search ran on."""
    seen, grow = set(), paths.grow
    monkeypatch.setattr(paths, "grow", lambda *a, **k: seen.add(threading.get_ident()) or grow(*a, **k))
    return seen


@pytest.mark.parametrize("seed", range(4))
def test_a_hard_search_takes_a_second_thread_and_finds_the_same_motion(maze, threads_used, seed):
    planner, request = maze
    alone = planner.plan(request(threads=1, seed=seed))
    assert alone.success and len(threads_used) == 1
    for threads in (2, 7):
        assert np.array_equal(
            planner.plan(request(threads=threads, seed=seed)).trajectory.positions, alone.trajectory.positions
        )
    assert len(threads_used) > 1


def test_a_batch_s_worker_keeps_to_one_thread(maze, threads_used):
    planner, request = maze
    with ThreadPoolExecutor(1) as executor:
        assert all(result.success for _, result in komo.plan_batch(planner, [request(threads=2)], executor))
    assert len(threads_used) == 1
