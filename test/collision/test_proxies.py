"""The collision spheres and distance tables save a search its time, and change none of its answers."""

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.approx.data import CLOSE_FITTING
from komo_ros.approx.fitting import COLLISION_SPHERES, approximate, collision_spheres
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.collision.geometry.bvh_cache import never_cancelled

from support import urdf
from support.trees import tree_with_mimic

OPTIONS = MotionCheckOptions(1e-3, 0.0, 0.1)
RING = trimesh.creation.torus(0.2, 0.05, 24, 12)
SOLIDS = {
    "box": (komo.Box((0.1, 0.5, 0.2)), trimesh.creation.box((0.1, 0.5, 0.2))),
    "plate": (komo.Box((0.5, 0.004, 0.4)), trimesh.creation.box((0.5, 0.004, 0.4))),
    "rod": (komo.Cylinder(0.6, 0.03), trimesh.creation.cylinder(0.03, 0.6, 64)),
    "disc": (komo.Cylinder(0.05, 0.3), trimesh.creation.cylinder(0.3, 0.05, 256)),
    "capsule": (komo.Capsule(0.3, 0.05), trimesh.creation.capsule(0.3, 0.05, (64, 64))),
    "ball": (komo.Sphere(0.1), trimesh.creation.icosphere(4, 0.1)),
    "ring": (komo.Mesh(RING.vertices, RING.faces), RING),
}


def spheres_of(shape):
    record = np.frombuffer(collision_spheres(shape, never_cancelled), COLLISION_SPHERES)[0]
    spheres = record["spheres"][: record["count"]].astype(float)
    return spheres[:, :3], spheres[:, 3], spheres[:, 4]


def winding(mesh, point):
    a, b, c = (
        corners / np.linalg.norm(corners, axis=1)[:, None] for corners in (mesh.triangles - point).swapaxes(0, 1)
    )
    return np.arctan2((a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1)).sum() / (2 * np.pi)


@pytest.mark.parametrize("name", SOLIDS)
def test_the_spheres_hold_the_surface_and_the_inner_ones_are_inside(name):
    shape, mesh = SOLIDS[name]
    centers, radii, inner = spheres_of(shape)
    surface = np.vstack([mesh.vertices, trimesh.sample.sample_surface(mesh, 20_000, seed=0)[0]])
    distances = np.linalg.norm(surface[:, None] - centers, axis=2)
    assert (distances - radii).min(axis=1).max() < 1e-6
    assert (distances.min(axis=0) > inner - 3e-4).all()  # the faces cut that far into a round shape
    assert inner.max() > 0 and all(winding(mesh, center) > 0.5 for center in centers[inner > 1e-3])


def test_the_spheres_hold_a_cloud_s_own():
    points = np.random.default_rng(0).normal(0, (0.1, 0.02, 0.05), (3000, 3))
    centers, radii, _ = spheres_of(komo.PointCloud(points, 0.01))
    assert (np.linalg.norm(points[:, None] - centers, axis=2) + 0.01 - radii).min(axis=1).max() < 1e-6


def clutter(random):
    cloud = komo.PointCloud(random.normal(0, 0.04, (300, 3)), 0.004)
    shapes = [cloud, *(shape for shape, _ in SOLIDS.values())]
    poses = [komo.Pose(random.normal(0, 0.35, 3), random.normal(size=4)) for _ in shapes]
    return komo.Scene([komo.Obstacle(f"thing{i}", *each) for i, each in enumerate(zip(shapes, poses, strict=True))])


def least_distance(world, states):
    return world.near(states, 0.02, 0.0).distances.min(initial=0.02)


def test_a_motion_looks_free_as_far_as_the_true_shapes_are(planner):
    counts = {"free": 0, "blocked": 0}
    for seed in range(12):
        random = np.random.default_rng(seed)
        each = planner if seed % 3 == 0 else komo.Planner(komo.load_robot(tree_with_mimic(random), "<robot/>"))
        world = each.world(clutter(random)).unculled_for(None, np.inf)
        states = random.uniform(*np.clip(world.limits[:2], -3, 3), (60, len(world.joint_names)))
        for start in (q for q in states if least_distance(world, q) > 0.005):
            end = start + random.uniform(0.1, 0.7) * (states[random.integers(60)] - start)
            fraction = check_motion(approximate(world), OPTIONS, start, end, 0.0)
            assert least_distance(world, np.linspace(start, start + fraction * (end - start), 100)) > -1e-3
            if fraction < 1:
                ahead = min(1.0, fraction + OPTIONS.resolution / np.linalg.norm(end - start))
                assert least_distance(world, start + np.linspace(fraction, ahead, 30)[:, None] * (end - start)) < 0.01
            counts["free" if fraction == 1 else "blocked"] += 1
    assert min(counts.values()) > 30


@pytest.fixture(scope="module")
def cube():
    return komo.Planner(komo.load_robot(urdf.gantry(urdf.collision('<box size="0.1 0.1 0.1"/>'))))


def fraction_across(planner, *obstacles):
    approx = approximate(planner.world(komo.Scene(obstacles)))
    return check_motion(approx, MotionCheckOptions(1e-3, 0.0, 2.0), np.array([-0.9, 0, 0]), np.array([0.9, 0, 0]), 0.0)


def test_a_thin_wall_blocks_wherever_it_stands_between_two_states(cube):
    for x in np.linspace(-0.5, 0.5, 41):
        assert fraction_across(cube, komo.Obstacle("wall", komo.Box((0.001, 1, 1)), komo.Pose((x, 0, 0)))) == 0


@pytest.mark.parametrize(("gap", "fraction"), [(0.002, 1), (0.0005, 0)])
def test_a_gap_too_narrow_for_the_spheres_stays_open(cube, gap, fraction):
    sides = [komo.Obstacle(f"side{y}", komo.Box((0.5, 0.2, 1)), komo.Pose((0, y * (0.15 + gap), 0))) for y in (-1, 1)]
    assert fraction_across(cube, *sides) == fraction


@pytest.mark.parametrize("kind", ["revolute", "continuous"])
def test_two_links_that_are_always_close_get_a_table_and_are_still_seen_to_touch(kind):
    disc, pin = '<cylinder radius="0.3" length="0.05"/>', '<box size="0.02 0.02 0.03"/>'
    mesh = urdf.collision(disc, (0, 0, -0.065)), urdf.collision(pin, (0.25, 0, -0.025))
    arm = urdf.link("arm", urdf.collision('<box size="0.3 0.04 0.04"/>', (0.15, 0, 0)))
    text = urdf.robot(urdf.link("base", *mesh), arm, urdf.joint("swing", "base", "arm", kind, rpy=(0, 0, 2)))
    world = komo.Planner(komo.load_robot(text, "<robot/>")).world()
    assert len(approximate(world).tables)
    for turn in (0, 2 * np.pi) if kind == "continuous" else (0,):
        assert check_motion(approximate(world), OPTIONS, np.array([turn - 1.5]), np.array([turn + 2.9]), 0.0) == 1
        fraction = check_motion(approximate(world), OPTIONS, np.array([turn + 1.0]), np.array([turn - 3.0]), 0.0)
        assert -1.89 < 1 - 4 * fraction < -1.75


def test_a_table_hides_no_touch_of_its_own_pair():
    """A long lid passes a centimetre over a bar, but for the angles at which its slant dips into it."""
    bar = urdf.link("base", urdf.collision('<box size="0.6 0.1 0.05"/>', (0.25, 0, -0.055)))
    lid = urdf.link("lid", urdf.collision('<box size="0.4 0.1 0.04"/>', (0.15, 0, 0), (0, 0.08, 0)))
    text = urdf.robot(bar, lid, urdf.joint("swing", "base", "lid"))
    world = komo.Planner(komo.load_robot(text, "<robot/>")).world()
    assert len(approximate(world).tables) == 1
    angles = np.linspace(2.5, 0, 500)[:, None]
    touch = next(q[0] for q in angles if least_distance(world, q) < OPTIONS.clearance)
    reached = 2.5 - 5 * check_motion(approximate(world), OPTIONS, np.array([2.5]), np.array([-2.5]), 0.0)
    assert touch - 0.01 < reached < touch + 0.12


def test_a_pin_that_the_samples_miss_between_close_links_is_still_gone_around(tmp_path):
    """A slider circles 5 mm over a disc, on which one thin pin stands."""
    pin = trimesh.creation.box((0.004, 0.004, 0.04)).apply_translation((0.3, 0, 0.03))
    trimesh.util.concatenate([trimesh.creation.cylinder(0.6, 0.02), pin]).export(path := tmp_path / "disc.stl")
    text = urdf.robot(
        urdf.link("base", urdf.collision(f'<mesh filename="{path}"/>')),
        urdf.link("arm"),
        urdf.link("slider", urdf.collision('<box size="0.01 0.01 0.01"/>', (0, 0, 0.02))),
        urdf.joint("swing", "base", "arm"),
        urdf.joint("reach", "arm", "slider", "prismatic", axis=(1, 0, 0), span=(0.1, 0.5)),
    )
    planner, ends = komo.Planner(komo.load_robot(text, "<robot/>")), np.array([[-1, 0.3], [1, 0.3]])
    approx = approximate(planner.world())
    assert CLOSE_FITTING in approx.table_numbers
    assert (
        check_motion(approx, MotionCheckOptions(1e-3, 0.02, 0.1), *ends, 0.0)
        == 1
        > check_motion(approx, OPTIONS, *ends, 0.0)
    )
    result = komo.move_to(planner, ends[0], joints=ends[1])
    swing, reach = result.trajectory.sample(np.linspace(0, result.trajectory.duration, 5000)).T
    assert np.abs(reach[np.abs(swing) < 0.01] - 0.3).min() > 0.007
