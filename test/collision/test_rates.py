"""The bounds on speed, acceleration and jerk, against Pinocchio's motion. A difference never exceeds its derivative."""

import itertools

import numpy as np
import pytest

from komo_ros import Trajectory
from komo_ros.validation.interval_bounds import FrameMotionBounds

from support import urdf
from support.oracle import Oracle, curve
from support.trees import polynomial, straight_chain, tree_with_mimic, unchecked, wild_trajectory


def differences(values, times):
    return [np.diff(values, order, axis=0) / (times[1] - times[0]) ** order for order in (1, 2, 3)]


def seen_from(base, frame, poses):
    return np.array([np.linalg.solve(T[base], T[frame]) for T in poses])


@pytest.mark.parametrize("seed", range(20))
def test_no_frame_of_a_random_tree_outruns_its_bounds_as_seen_from_any_other(seed):
    random = np.random.default_rng(seed)
    planner = unchecked(text := tree_with_mimic(random))
    trajectory, oracle, point = wild_trajectory(planner, random), Oracle(planner, text), random.normal(0, 0.2, 3)
    rates, times = FrameMotionBounds(planner.world(), trajectory), np.linspace(20, 40, 60)
    poses = [oracle.frames(q) for q in curve(trajectory)(times)]
    for base, frame in itertools.permutations(poses[0], 2):
        T = seen_from(base, frame, poses)
        for values, bounds in (
            (T[:, :3] @ [*point, 1], rates.point(frame, base, point)),
            (T[:, :3, :3], rates.direction(frame, base)),
        ):
            truth = [np.linalg.norm(rate, axis=1).max() for rate in differences(values, times)]
            assert (truth <= bounds[1] + 1e-12).all()


# The signs of the velocity, acceleration and jerk of the turns and of the slide, such that no two terms cancel.
SIGNS = [
    ((1, 0, 0), (0, 0, 0)),
    ((1, 1, -1), (0, 0, 0)),
    ((1, 0, -1), (1, -1, -1)),
    ((0, 1, 1), (1, 1, 1)),
]


@pytest.mark.parametrize("base", ["base", "back"])
@pytest.mark.parametrize(("turns", "slide"), SIGNS)
@pytest.mark.parametrize("seed", range(2))
def test_on_a_straight_chain_a_bound_is_the_radial_plus_the_tangential_part(seed, turns, slide, base):
    random = np.random.default_rng(seed)
    text, planner, q, kinds = straight_chain(random)
    derivatives = (np.outer(turns, kinds) + np.outer(slide, kinds == 0)) * random.uniform(0.2, 0.5, (3, len(q)))
    times, oracle = np.linspace(-6e-4, 6e-4, 4), Oracle(planner, text)
    trajectory = polynomial(planner, [q, *derivatives], times[[0, -1]])
    rates = FrameMotionBounds(planner.world(), trajectory)
    T = seen_from(base, "tip", [oracle.frames(q) for q in curve(trajectory)(times)])
    for values, bounds in ((T[:, :3, 3], rates.point("tip", base)), (T[:, :3, 0], rates.direction("tip", base))):
        parts = [np.abs(rate.mean(axis=0)).sum() for rate in differences(values, times)]
        assert bounds[0] == pytest.approx(parts, rel=0.01, abs=0.01)


@pytest.mark.parametrize(("offset", "multiplier"), [(-0.5, -2), (0.5, 2), (0.5, -2)])
def test_a_slide_that_mimics_is_a_lever_as_long_as_its_own_value(offset, multiplier):
    mimic = f'<mimic joint="idle" multiplier="{multiplier}" offset="{offset}"/>'
    planner = unchecked(
        urdf.robot(
            *map(urdf.link, ("base", "table", "idler", "tip")),
            urdf.joint("turn", "base", "table"),
            urdf.joint("idle", "table", "idler", "prismatic"),
            urdf.joint("slide", "table", "tip", "prismatic", axis=(1, 0, 0), more=mimic),
        )
    )
    turning = polynomial(planner, [[0, 0.4], [1, 0], [0, 0], [0, 0]], [0, 1])
    assert FrameMotionBounds(planner.world(), turning).point("tip") == pytest.approx(abs(offset + 0.4 * multiplier))


@pytest.mark.parametrize("control", range(6))
def test_every_control_point_counts(control):
    """A slide moves its frame exactly as the joint, and a quintic's ends reach their differences."""
    _, planner, q, kinds = straight_chain(np.random.default_rng(0))
    rows = np.zeros((3, 2, len(q)))
    rows[control % 3, control // 3] = kinds == 0
    trajectory = Trajectory(planner.joint_names, [0, 2], *rows)
    controls = curve(trajectory).c[:, 0, kinds == 0]
    exact = [np.abs(np.diff(controls, k, axis=0)).max() * factor / 2**k for k, factor in ((1, 5), (2, 20), (3, 60))]
    rates = FrameMotionBounds(planner.world(), trajectory)
    assert rates.point("tip")[0] == pytest.approx(exact) and rates.joints()[0] == pytest.approx(exact)
