"""The robots of the example-robot-data package: a sample, or with --all-robots each one that Pinocchio loads."""

from importlib.metadata import distribution
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Task, maps
from komo_ros.optim import SolverOptions

from support.oracle import Oracle, pin

ROBOTS = Path(distribution("example-robot-data").locate_file("cmeel.prefix/share/example-robot-data/robots"))
SAMPLE = (
    "panda.urdf",
    "ur5_robot.urdf",
    "tiago_no_hand.urdf",
    "kinova.urdf",
    "solo12.urdf",
    "double_pendulum_continuous.urdf",
)


def pinocchio_loads(path):
    try:
        pin.buildGeomFromUrdf(
            pin.buildModelFromUrdf(str(path)),
            str(path),
            pin.GeometryType.COLLISION,
            package_dirs=[str(ROBOTS.parents[1])],
        )
    except ValueError:
        return False
    return True


def pytest_generate_tests(metafunc):
    paths = sorted(ROBOTS.rglob("*.urdf"))
    everything = metafunc.config.getoption("--all-robots")
    chosen = (
        list(filter(pinocchio_loads, paths))
        if everything
        else [next(p for p in paths if p.name == name) for name in SAMPLE]
    )
    metafunc.parametrize("path", chosen, ids=[str(path.relative_to(ROBOTS)) for path in chosen])


def free_states(planner, random):
    """Yield free states, from near zero to anywhere."""
    limits = planner.kinematics.limits
    for spread in np.linspace(0.05, 1.5, 3000):
        q = np.clip(random.normal(0, spread, len(limits.lower)), limits.lower, limits.upper)
        if planner.check_state(q).success:
            yield q
    # Without an SRDF a humanoid has too few to hit upon, so the optimizer pushes its links apart.
    apart = [Task(maps.Collisions(margin=1e-3, substeps=0), precision=10), Task(maps.JointLimits(), mode="inequality")]
    options = SolverOptions(max_step=0.3, damping=1e-2, max_evaluations=60)
    for q in random.uniform(np.maximum(limits.lower, -3), np.minimum(limits.upper, 3), (2000, len(limits.lower))):
        q = komo.MotionProblem(planner.world(), apart, q, 1).solve(options=options).path[0]
        if planner.check_state(q := np.clip(q, limits.lower, limits.upper)).success:
            yield q


def short_moves(planner, random):
    limits = planner.kinematics.limits
    for start in free_states(planner, random):
        for end in np.clip(start + random.uniform(-0.1, 0.1, (1000, len(start))), limits.lower, limits.upper):
            if planner.check_state(end).success:
                yield start, end


def test_frames_equal_pinocchios_and_a_short_move_is_planned(path):
    robot, random = komo.load_robot(path), np.random.default_rng(0)
    if not robot.group_joints():  # a drone's body, say: it is planned as it is flown, on a floating joint
        text = path.read_text().replace(
            "</robot>",
            f'<link name="sky"/><joint name="fly" type="floating">'
            f'<parent link="sky"/><child link="{robot.links[0].name}"/></joint></robot>',
        )
        planner = komo.Planner(komo.load_robot(text.replace("package://example-robot-data", str(ROBOTS.parent))))
        for name, T in Oracle(SimpleNamespace(robot=robot, joint_names=()), str(path)).frames([]).items():
            assert planner.kinematics.transform(name, np.zeros(6)) == pytest.approx(T, abs=1e-9)
    else:
        planner = komo.Planner(robot)
        q = random.normal(size=len(planner.joint_names))
        frames = Oracle(planner, str(path)).frames(q)
        assert len(frames) == len(robot.links)
        for name, T in frames.items():
            assert planner.kinematics.transform(name, q) == pytest.approx(T, abs=1e-9), name

    start, end = next(short_moves(planner, random))
    result = komo.move_to(planner, start, joints=end, deadline=120)
    assert result.success, result.message
