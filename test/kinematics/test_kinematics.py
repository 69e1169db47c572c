import numpy as np
import pytest

import komo_ros as komo

from support import urdf
from support.oracle import Oracle, pin


@pytest.mark.parametrize("seed", range(12))
def test_frames_jacobians_and_dynamics_equal_pinocchios(seed):
    random = np.random.default_rng(seed)
    text = urdf.random_robot(random)
    ours = komo.Kinematics(komo.load_robot(text))
    oracle, (q, v, a) = Oracle(ours, text), random.normal(size=(3, len(ours.joint_names)))
    model, data, state = oracle.model, oracle.data, oracle.configuration(q)
    columns = [model.joints[model.getJointId(name)].idx_v for name in ours.joint_names]
    for name, T in oracle.frames(q).items():
        frame = ours.frame(name, q)
        jacobian = pin.computeFrameJacobian(
            model, data, state, model.getFrameId(name), pin.LOCAL_WORLD_ALIGNED
        ).reshape(6, -1)
        assert ours.transform(name, q) == pytest.approx(T, abs=1e-9)
        assert np.vstack([frame.linear[0], frame.angular[0]]) == pytest.approx(jacobian[:, columns], abs=1e-9)

    rates = [rate[np.argsort(columns)] for rate in (v, a)]
    torques, changes = ours.inverse_dynamics(q, v, a)
    assert torques[0] == pytest.approx(pin.rnea(model, data, state, *rates)[columns], abs=1e-9)
    for order, expected in enumerate(pin.computeRNEADerivatives(model, data, state, *rates)):
        assert changes[0, :, order] == pytest.approx(
            np.reshape(expected, (len(q), -1))[np.ix_(columns, columns)], abs=1e-8
        )
    moving, fixed = pin.centerOfMass(model, data, state), model.inertias[0]  # Pinocchio leaves the fixed links out
    center = (data.mass[0] * moving + fixed.mass * fixed.lever) / (data.mass[0] + fixed.mass)
    assert ours.center_of_mass(q)[0][0] == pytest.approx(center, abs=1e-9)


def test_a_mimic_chain_with_negative_multipliers_moves_and_limits_its_source():
    def slide(name, parent, mimic=""):
        return urdf.link(name) + urdf.joint(name, parent, name, "prismatic", span=(-1, 1), more=mimic)

    chain = (
        slide("c", "b", '<mimic joint="b" multiplier="-2" offset="0.1"/>'),
        slide("b", "a", '<mimic joint="a" multiplier="-1"/>'),
    )
    mast = komo.Kinematics(komo.load_robot(urdf.robot(urdf.link("base"), *chain, slide("a", "base"))))
    assert mast.joint_names == ("a",)
    assert mast.frame("c", [0.3]).position[0, 2] == pytest.approx(0.7)
    assert mast.frame("c", [0.3]).linear[0, 2, 0] == pytest.approx(2)
    assert np.ravel(mast.limits[:3]) == pytest.approx([-0.55, 0.45, 0.75])


@pytest.mark.parametrize(
    ("kind", "q", "tip"),
    [("planar", [1, 2, np.pi / 2], [1, 2.5, 0]), ("floating", [1, 2, 3, 0, np.pi / 2, 0], [1, 2, 2.5])],
)
def test_a_mobile_base_drives_around_a_post(kind, q, tip):
    parts = urdf.link("world"), urdf.link("cart", urdf.collision(urdf.BALL)), urdf.link("tip")
    text = urdf.robot(
        *parts, urdf.joint("drive", "world", "cart", kind), urdf.joint("mount", "cart", "tip", "fixed", (0.5, 0, 0))
    )
    planner = komo.Planner(komo.load_robot(text))
    assert planner.joint_names[:2] == ("drive/x", "drive/y")
    assert planner.kinematics.frame("tip", q).position[0] == pytest.approx(tip)
    post = komo.Scene([komo.Obstacle("post", komo.Cylinder(9, 0.3), komo.Pose((0.5, 1, 0)))])
    result = komo.move_to(planner, np.zeros(len(q)), joints=q, scene=post)
    assert np.linalg.norm(result.trajectory.positions[:, :2] - (0.5, 1), axis=1).min() > 0.35
    assert komo.move_to(planner, np.zeros(len(q)), "tip", komo.Pose((7, -8, 0)), 0, scene=post).success


def test_joints_outside_the_group_are_held(planner):
    closed = planner.kinematics.holding({"gripper": 0.04})
    assert closed.frame("right_finger", np.zeros(7)).position[0, 1] == pytest.approx(-0.006)
    assert planner.kinematics.frame("right_finger", np.zeros(7)).position[0, 1] == pytest.approx(-0.046)
