"""MuJoCo runs planned motions, with motors that saturate at the URDF's effort limits.

It gets the masses from the URDF and from the request's scene, and works out the inertia of a load by itself.
"""

import importlib
from xml.etree import ElementTree

import numpy as np
import pytest

import komo_ros as komo

from support import needs
from support.oracle import curve

mujoco, problems = needs("mujoco"), importlib.import_module("problems")

STEP, STIFFNESS, DAMPING = 5e-4, 900.0, 60.0  # seconds, 1/s^2 and 1/s; the feedback is critically damped


def simulated(entry, names, load):
    """Return a model of the joints `names`, with the others fixed at zero, and with no contact or friction."""
    urdf, efforts = ElementTree.parse(entry["urdf"]).getroot(), {}
    for part in [*urdf.findall("link"), *urdf.findall("joint")]:
        for child in [child for child in part if child.tag in ("visual", "collision", "dynamics", "mimic")]:
            part.remove(child)
    for joint in urdf.findall("joint"):
        if joint.get("name") in names:
            efforts[joint.get("name")] = float(joint.find("limit").get("effort"))
        else:
            joint.set("type", "fixed")
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(urdf, "unicode"))
    spec.compiler.fusestatic = False
    spec.option.timestep, spec.option.gravity = STEP, 9.81 * np.array(entry.get("gravity_direction", (0, 0, -1)))
    spec.option.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    body = spec.body(load.link).add_body(pos=load.pose.position, quat=np.roll(load.pose.orientation, 1))
    body.add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, size=np.divide(load.shape.size, 2), mass=load.mass)
    for name in names:
        span = -efforts[name], efforts[name]
        spec.add_actuator(target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT, forcelimited=True, forcerange=span)
    model = spec.compile()
    assert [model.joint(index).name for index in range(model.njnt)] == list(names)
    return model


def track(model, trajectory):
    """Follow a trajectory by computed torque. Return the largest error, and the largest share of a limit asked for."""
    data, path, times = mujoco.MjData(model), curve(trajectory), np.arange(0, trajectory.duration, STEP)
    data.qpos, errors, shares = trajectory.positions[0], [], []
    # Semi-implicit Euler keeps velocities half a step behind the positions.
    for position, velocity, acceleration in zip(path(times), path(times - STEP / 2, 1), path(times, 2), strict=True):
        errors.append(position - data.qpos)
        data.qacc = acceleration + STIFFNESS * errors[-1] + DAMPING * (velocity - data.qvel)
        mujoco.mj_inverse(model, data)
        data.ctrl = data.qfrc_inverse
        shares.append(data.ctrl / model.actuator_forcerange[:, 1])
        mujoco.mj_step(model, data)
    return np.abs(errors).max(), np.abs(shares).max()


@pytest.mark.parametrize(
    ("robot", "mass", "start", "goal"),
    [
        ("xarm7", 3.5, (-1, -0.6, 0, 1.6, 0, 1.4, 0), (1, 0.5, 0, 1.4, 0, 0.9, 0)),
        ("demo_on_wall", 4.5, (0, -1.5, 0, 0.3, 0, 0, 0), (0.3, -0.1, 0, 0.3, 0, 0, 0)),
    ],
)
def test_saturating_motors_follow_a_load_only_if_the_efforts_are_checked(robot, mass, start, goal, tmp_path):
    cell = problems.ROBOTS[robot](tmp_path)
    files = {key: value for key, value in cell.entry.items() if key != "group"}
    planner = komo.Planner(komo.load_robot(**files), cell.entry.get("group"), {"deadline": 60})
    pose = komo.Pose((0.01, 0, 0.07), (0, 0, 0.6, 0.8))
    load = komo.Obstacle("load", komo.Box((0.2, 0.1, 0.06)), pose, cell.arms[0].tool, mass=mass)
    model = simulated(cell.entry, planner.joint_names, load)
    checked, unchecked = (
        planner.plan(komo.Request(start, komo.JointGoal(goal), scene=komo.Scene([load]), parameters=parameters))
        for parameters in ({}, {"check_efforts": "never"})
    )
    assert checked.success and unchecked.success
    (error, share), (lag, excess) = track(model, checked.trajectory), track(model, unchecked.trajectory)
    assert error < 1e-4 and 0.95 < share <= 1.001
    assert share == pytest.approx(max(checked.effort_shares.values()), abs=0.01)
    assert lag > 0.05 and excess > 1.1
