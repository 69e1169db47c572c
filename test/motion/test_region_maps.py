"""Regions: their values against independent ones, their Jacobians, and the validator's bounds between samples."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from komo_ros import Box, Cylinder, Pose, Sphere, Trajectory
from komo_ros.description.shapes import cone
from komo_ros.motion.compiled_maps import compile_maps, form_of, read_along
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion, Volume
from komo_ros.validation.interval_bounds import chord_error, curvature_of
from komo_ros.validation.task_checks import TaskConstraint

from support import LEFT, RIGHT

TILTED = Pose((0.3, 0.1, 0.4), (0.1, 0.3, 0.2, 0.9)).matrix
SOLIDS = [Volume(shape, TILTED) for shape in (Box((0.3, 0.5, 0.2)), Sphere(0.2), Cylinder(0.3, 0.2), cone(0.4, 0.3))]
WANTED = Rotation.from_rotvec([0.4, 2.0, -0.3]).as_matrix()
REGIONS = [
    JointRegion("joint2", 0.2, 0.1, 0.3),
    *(PositionRegion("tool", (0.1, 0, 0.05), [solid], None) for solid in SOLIDS),
    PositionRegion("tool", (0, 0.1, 0), [SOLIDS[0], Volume(Sphere(0.1), Pose((-0.2, 0, 0.5)).matrix)], "upper_arm"),
    OrientationRegion("tool", WANTED, (0.1, 0.2, 0.3), None, None),
    OrientationRegion("tool", WANTED, (0.1, 0.2, 4.0), None, "upper_arm"),
    OrientationRegion("tool", WANTED, (0.1, 0.2, 0.3), TILTED[:3, :3], None),
]


def swing(planner, first, last):
    rest = np.zeros((2, 7))
    return Trajectory(planner.joint_names, [0.0, 1.0], np.array([first, last]), rest, rest)


@pytest.mark.parametrize("region", REGIONS)
def test_the_jacobian(planner, region):
    world, states = planner.world(), np.random.default_rng(0).uniform(-1.5, 1.5, (20, 7))
    values = [[region.evaluate(world, states + side * step)[0] for side in (1e-6, -1e-6)] for step in np.eye(7)]
    differences = np.stack([(ahead - behind) / 2e-6 for ahead, behind in values], axis=2)
    assert region.evaluate(world, states)[1] == pytest.approx(differences, abs=1e-5)


def test_kernels_read_each_region_as_it_reads_itself(planner):
    world, states = planner.world(), np.random.default_rng(4).uniform(-2.5, 2.5, (200, 7))
    regions = [
        *REGIONS,
        PositionRegion("tool", (0.1, 0, 0), SOLIDS[1:], None),
        PositionRegion("tool", (0, 0, 0), [Volume(Cylinder(0.01, 0.3), TILTED, 0.1)], "upper_arm"),
        OrientationRegion("tool", WANTED, (0.1, 4.0, 0.3), TILTED[:3, :3], "upper_arm"),
        OrientationRegion("tool", WANTED, (4.0, 4.0, 4.0), None, None),
    ]
    together = compile_maps(world, [form_of(region) for region in regions])
    parts = zip(*(region.evaluate(world, states) for region in regions), strict=True)
    for read, own in zip(read_along(world.model.bodies, together, states), parts, strict=True):
        np.testing.assert_allclose(read, np.concatenate(own, axis=1), atol=1e-8)


def test_a_solid_that_is_too_narrow_is_grown_on_every_side():
    solid = Volume(Cylinder(0.02, 0.3), TILTED, 0.1)
    assert solid.width == 0.1 and solid.heights(solid.middle[None])[0][0] == pytest.approx([-0.1, -0.1, -0.39])


def test_angles_are_intrinsic_euler_angles_or_a_rotation_vector_in_the_given_axes(planner):
    states = np.random.default_rng(1).uniform(-2, 2, (50, 7))
    turns = Rotation.from_matrix(WANTED.T @ planner.kinematics.frame("tool", states).rotation)
    assert REGIONS[-3].angles(planner.world(), states)[0] == pytest.approx(turns.as_euler("XYZ"))
    in_axes = turns.as_rotvec() @ (TILTED[:3, :3].T @ WANTED).T
    assert REGIONS[-1].angles(planner.world(), states)[0] == pytest.approx(in_axes)


def test_solids_hold_their_points_and_no_others():
    local = np.random.default_rng(2).uniform(-0.3, 0.3, (2000, 3))
    inside = [
        (np.abs(local) <= (0.15, 0.25, 0.1)).all(axis=1),
        np.linalg.norm(local, axis=1) <= 0.2,
        (np.linalg.norm(local[:, :2], axis=1) <= 0.2) & (np.abs(local[:, 2]) <= 0.15),
    ]
    for solid, expected in zip(SOLIDS, inside, strict=False):
        assert ((solid.heights(local @ TILTED[:3, :3].T + TILTED[:3, 3])[0].max(axis=1) <= 0) == expected).all()


@pytest.mark.parametrize("region", REGIONS)
def test_no_value_between_two_samples_passes_the_bound(planner, region):
    world, random, times = planner.world(), np.random.default_rng(3), np.linspace(0, 1, 33)[None]
    for _ in range(12):
        motion = swing(planner, *random.uniform(-2, 2, (2, 7)))
        values = region.evaluate(world, motion.sample(np.linspace(0, 1, 32 * 20 + 1)))[0].max(axis=1)
        strays = chord_error(curvature_of(world, motion, region, 0)(np.zeros(1, int), times), times)[0, :, 0]
        assert (values[:-1].reshape(32, 20).max(axis=1) <= np.maximum(values[:-1:20], values[20::20]) + strays).all()


def test_the_validator_allows_no_excess_and_finds_a_gap_between_two_solids(planner):
    world, motion = planner.world(), swing(planner, LEFT, RIGHT)
    points = world.frame("tool", motion.sample(np.linspace(0, 1, 2001))).position
    far = points[:, 0].max()

    def fault(*boxes):
        solids = [Volume(Box((2, 2, 2)), Pose(middle).matrix) for middle in boxes]
        task = PositionRegion("tool", (0, 0, 0), solids, None).task((0, 1))
        return TaskConstraint(task, task.tolerance).violation(world, motion, lambda: None)

    assert not fault((far - 1 + 1e-4, 0, 0)) and fault((far - 1 - 1e-5, 0, 0))
    assert not fault((0, 1.06, 0), (0, -0.92, 0)) and fault((0, 1.0701, 0), (0, -0.93, 0))
