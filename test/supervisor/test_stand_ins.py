"""What stands in for a large shape blocks a path where the shape does, and not where the shape is well clear of it."""

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.collision.geometry.bvh_cache import never_cancelled, prepared
from komo_ros.supervisor import path_check
from komo_ros.supervisor.path_check import boxed_names, first_block, near_the_path, slow_shapes, with_placeholders

from support import LEFT, RIGHT, pose_at


@pytest.fixture(scope="module")
def path(planner):
    return planner.plan(komo.Request(LEFT, komo.JointGoal(RIGHT))).trajectory


def stand_in(planner, path, obstacle):
    scene, slow = komo.Scene([obstacle]), {obstacle.shape}
    cropped = near_the_path(scene, slow, planner.world(with_placeholders(scene, slow)), path)
    return cropped, boxed_names(scene, cropped)


def is_blocked(planner, path, scene):
    return first_block(planner.world(scene), path, 0.0, never_cancelled) is not None


def sheet(edge):
    corners = np.array([(-0.4, -0.4, 0), (0.4, -0.4, 0), (0.4, 0.4, 0), (-0.4, 0.4, 0)])
    return trimesh.remesh.subdivide_to_size(corners, np.array([(0, 1, 2), (0, 2, 3)]), edge)


@pytest.mark.parametrize("kind", ["fine mesh", "coarse mesh", "cloud"])
def test_a_cropped_shape_blocks_exactly_the_paths_that_the_whole_one_blocks(planner, path, kind):
    random, (vertices, faces), verdicts = np.random.default_rng(0), sheet(2.0 if kind == "coarse mesh" else 0.06), []
    shape = komo.PointCloud(vertices, 0.03) if kind == "cloud" else komo.Mesh(vertices, faces)
    for _ in range(25):
        pose = komo.Pose(random.uniform((0, -0.9, 0), (1, 0.9, 1.1)), random.normal(size=4))
        cropped, boxed = stand_in(planner, path, obstacle := komo.Obstacle("sheet", shape, pose))
        verdicts.append(is_blocked(planner, path, komo.Scene([obstacle])))
        assert is_blocked(planner, path, cropped) == verdicts[-1] and not boxed
    assert 5 <= sum(verdicts) <= 20


@pytest.mark.parametrize("kind", ["mesh", "cloud"])
def test_too_much_near_the_path_is_covered_by_something_simpler(planner, path, kind, monkeypatch):
    monkeypatch.setattr(path_check, "TUNING", path_check.TUNING._replace(quick_shape_size=30))
    globe = trimesh.creation.icosphere(3, 0.03)
    shape = komo.PointCloud(globe.vertices, 0.002) if kind == "cloud" else komo.Mesh(globe.vertices, globe.faces)
    scene, boxed = stand_in(planner, path, komo.Obstacle("globe", shape, pose_at(planner, RIGHT, "hand")))
    cover = scene.obstacles[0].shape
    assert is_blocked(planner, path, scene) and boxed == ["globe"] * (kind == "mesh")
    if kind == "mesh":
        assert cover.size == pytest.approx([0.06] * 3, abs=1e-4)
    else:
        gaps = np.linalg.norm(globe.vertices[:, None] - cover.points, axis=2).min(axis=1)
        assert len(cover.points) <= 30 and gaps.max() + 0.002 <= cover.radius


def test_a_held_mesh_is_its_bounding_box(planner, path):
    rod = trimesh.creation.box((0.02, 0.04, 0.2), trimesh.transformations.translation_matrix((0, 0, 0.2)))
    scene, boxed = stand_in(planner, path, komo.Obstacle("rod", komo.Mesh(rod.vertices, rod.faces), link="tool"))
    box = scene.obstacles[0]
    assert boxed == ["rod"] and box.link == "tool" and box.pose.position == pytest.approx((0, 0, 0.2))
    assert box.shape.size == pytest.approx((0.02, 0.04, 0.2), abs=1e-5)


def test_many_small_shapes_are_slow_together_and_a_prepared_one_never_is(monkeypatch):
    monkeypatch.setattr(path_check, "TUNING", path_check.TUNING._replace(quick_shape_size=25))
    clouds = [komo.PointCloud(np.arange(3.0 * count).reshape(-1, 3)) for count in (30, 12, 10, 11)]
    obstacles = [komo.Obstacle(f"cloud{number}", cloud) for number, cloud in enumerate(clouds)]
    assert slow_shapes(obstacles) == set(clouds[:2])
    prepared(clouds[0])
    assert slow_shapes(obstacles) == {clouds[1]}
