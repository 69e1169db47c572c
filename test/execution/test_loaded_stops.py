"""With a load in the hand, what execution adds to a plan keeps the effort limits too. Pinocchio gives the torques."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.common.errors import Failure
from komo_ros.execution.commands import controlled_group
from komo_ros.execution.events import DynamicsSchedule, ExecutionOrder
from komo_ros.execution.execution import with_lead_in
from komo_ros.execution.executor import warm_up
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.files.moveit_config import with_config
from komo_ros.supervisor.path_check import first_overload, with_placeholders
from komo_ros.supervisor.path_monitor import replan_request
from komo_ros.timing import braking
from komo_ros.timing.limits import binding_dynamics
from komo_ros.trajectory.trajectory import curve_of, followed_by, sub_trajectory

from support import LEFT, RIGHT, panda
from support.loads import Torques, crate


class Arm:
    def __init__(self, planner, home, link, mass, *urdf):
        self.planner, self.home, self.load = planner, np.array(home), crate(mass, link)
        self.scene, self.torques, self.urdf = komo.Scene([self.load]), Torques(planner, [self.load], *urdf), urdf
        self.limits = planner.kinematics.limits
        self.dynamics = binding_dynamics(planner.world(self.scene), planner.parameters)

    def motions(self, count):
        random, found = np.random.default_rng(0), []
        while len(found) < count:
            start, goal = self.home + random.uniform(-0.9, 0.9, (2, 7))
            result = self.planner.plan(komo.Request(start, komo.JointGoal(goal), scene=self.scene))
            found += [result.trajectory] * result.success
        return found


@pytest.fixture(scope="module")
def demo_arm(planner):
    return Arm(planner, (LEFT + RIGHT) / 2, "tool", 5.0)


@pytest.fixture(scope="module")
def panda_arm(tmp_path_factory):
    files = with_config(str(panda.panda_config(tmp_path_factory.mktemp("panda"))), {}, has_description=False)[0]
    robot = komo.load_robot(files["urdf"], files["srdf"], files["joint_limits"])
    planner = komo.Planner(robot, "arm", {"deadline": 120})
    return Arm(planner, panda.READY, "panda_hand_tcp", 3.0, files["urdf"])


@pytest.fixture(params=["demo_arm", "panda_arm"])
def arm(request):
    return request.getfixturevalue(request.param)


def test_a_brake_keeps_the_effort_limits_only_if_it_knows_the_load(arm):
    peaks = {True: [], False: []}
    for running in arm.motions(6):
        for at in np.linspace(0.05, 0.95, 8) * running.duration:
            for knows, found in peaks.items():
                dynamics = arm.dynamics if knows else None
                stop = braking.brake(running.joint_names, curve_of(running), arm.limits, at - 0.05, at, dynamics)
                found.append((arm.torques.shares(stop.trajectory, count=60).max(), stop.s[-1] - at))
    (aware, ways), (unaware, shortest) = (np.transpose(peaks[knows]) for knows in (True, False))
    assert aware.max() <= 1 < unaware.max() and np.median(ways / shortest) < 1.5


def test_no_brake_with_a_load_needs_a_kernel_that_the_warm_up_has_not_compiled(demo_arm):
    warm_up()
    running = demo_arm.motions(1)[0]
    braking.brake(running.joint_names, curve_of(running), demo_arm.limits, 0.1, 0.2, demo_arm.dynamics)
    assert len(vars(braking)["_slow_down"].signatures) == 1


# A lead-in, a new plan and a brake, in a process that has loaded only what the control process does.
UNPLANNED = """
import pickle, sys
import numpy as np
from numba.core import event
from komo_ros.description.model import Controller
from komo_ros.execution import events, execution, executor, progress, stop

class Handle:
    answers, sent = False, []
    def send(self, trajectory, stamp, _):
        self.sent.append(trajectory)

order, tolerances = pickle.load(sys.stdin.buffer), stop.Tolerances(0.01, 0.05, 1.0, 0.5, 1.0)
names, Handle.controller = order.group.joint_names, Controller("arm", order.group.joint_names)
executor.warm_up()
with event.install_recorder("numba:compiler_lock") as loads:
    readings, now = progress.JointStateBuffer(names, order.group.wraps), 0.0
    for stamp in np.linspace(-0.3, 0, 31):
        readings.add(stamp, stamp, dict(zip(names, order.trajectory.positions[0] + 0.001)))
    run = execution.Execution(order, {}, [Handle()], execution.Clocks(lambda: now, lambda: now, lambda _: None))
    run.begin(lambda: readings, tolerances)
    for now in np.arange(1, 41) / 100:
        run.read(now, now, dict(zip(names, Handle.sent[0].sample(now))))
    run.tick(events.BlockFound(0, order.trajectory.duration, "a ball"))
    prefix = run.snapshot().prefix
    rest = executor.sub_trajectory(Handle.sent[0], prefix.times[-1], np.inf)
    run.tick(pickle.loads(pickle.dumps(events.Replanned(0, rest), 5)))
    run.tick(events.StopRobot(stop.StopReason.CANCELLED, "cancelled"))
assert run.snapshot().lead_in > 0 and len(Handle.sent) == 3 and not loads.buffer, (len(Handle.sent), len(loads.buffer))
"""


def test_no_execution_waits_for_a_kernel_after_the_warm_up(demo_arm):
    planner = demo_arm.planner
    request = komo.Request(LEFT, komo.JointGoal(RIGHT), scene=demo_arm.scene, parameters={"duration": 6.0})
    group, schedule = controlled_group(planner.robot, planner.kinematics), DynamicsSchedule((demo_arm.dynamics,))
    order = ExecutionOrder(group, (), planner.plan(request).trajectory, schedule, replans=True)
    subprocess.run([sys.executable, "-c", UNPLANNED], input=pickle.dumps(order, 5), check=True)


def resting_at(q, names):
    readings = JointStateBuffer(names, np.zeros(len(q), bool))
    for stamp in np.linspace(0, 0.3, 31):
        readings.add(stamp, stamp, dict(zip(names, q, strict=True)))
    return readings


def test_a_lead_in_is_slowed_for_the_effort_limits_or_refused(arm):
    names, still = arm.planner.joint_names, np.zeros((2, 7))
    plan = komo.Trajectory(names, [0, 1], [arm.home] * 2, still, still)
    holding, readings = arm.torques.shares(plan, count=2).max(), resting_at(arm.home + 0.009, names)

    def led_in(scaling):
        dynamics = scaling and arm.dynamics._replace(limits=scaling * arm.dynamics.limits)
        return sub_trajectory(run := with_lead_in(plan, arm.limits, readings, 0.01, dynamics), 0, run.times[1])

    scaling = 1.03 * holding
    assert arm.torques.shares(led_in(scaling)).max() <= scaling < arm.torques.shares(led_in(None)).max()
    assert led_in(2.0).duration == led_in(None).duration
    with pytest.raises(Failure, match=r"on the lead-in .* times its effort limit"):
        led_in(0.9 * holding)


def test_an_overload_is_placed_just_before_its_first_instant(arm):
    found = 0
    for running in arm.motions(6):
        world = arm.planner.world(arm.scene)
        assert first_overload(world, arm.dynamics, running, 0.0, lambda: None) is None
        world = arm.planner.world(komo.Scene([heavier := replace(arm.load, mass=1.5 * arm.load.mass)]))
        dynamics, times = binding_dynamics(world, arm.planner.parameters), np.linspace(0, running.duration, 400)
        torques = Torques(arm.planner, [heavier], *arm.urdf)
        states = np.stack([running.sample(times, order) for order in range(3)], axis=1)
        shares = np.array(
            [(np.abs([torques.at(*state), torques.at(state[0])]) / torques.limits).max() for state in states]
        )
        for since in (0.0, running.duration / 2):
            block = first_overload(world, dynamics, running, since, lambda: None)
            if len(past := times[(shares > 1) & (times >= since)]):
                assert past[0] - 0.08 < block.s <= past[0] and "effort limit" in block.why
                found += 1
    assert found >= 4


def test_a_replan_keeps_the_load_the_tasks_and_the_joint_ranges(demo_arm):
    planner, ranges = demo_arm.planner, {"joint3": (-0.05, 0.05)}
    wrist = komo.Task(komo.maps.JointState(joints=["joint7"]), mode="equality", tolerance=0.01)
    request = komo.Request(LEFT, komo.JointGoal(RIGHT), scene=demo_arm.scene, tasks=[wrist], joint_ranges=ranges)
    running = planner.plan(request).trajectory
    prefix = sub_trajectory(running, 0, 0.15 * running.duration)
    tool = planner.kinematics.transform("tool", running.sample(0.6 * running.duration))
    scene = komo.Scene([demo_arm.load, komo.Obstacle("ball", komo.Sphere(0.04), komo.Pose.from_matrix(tool))])
    onward = replan_request(planner.world(scene), request, prefix, running)
    result = planner.plan(replace(onward, parameters={**onward.parameters, "deadline": 120}))
    whole = followed_by(prefix, result.trajectory)
    assert onward.tasks == (wrist,) and onward.joint_ranges == ranges and planner.validate(whole, scene).success
    assert demo_arm.torques.shares(whole).max() <= 1 and np.abs(whole.positions[:, 2]).max() <= 0.05


@pytest.mark.parametrize("center", [None, (0.0, 0.3, 0.0)])
def test_the_box_that_stands_in_for_a_held_mesh_has_its_weight_at_the_same_place(planner, center):
    corners = np.array([(0, 0, 0), (0.2, 0, 0), (0, 0.1, 0), (0, 0, 0.1)]) + 0.05
    mesh = komo.Mesh(corners, [(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)])
    scene = komo.Scene([komo.Obstacle("part", mesh, link="tool", mass=3.0, center_of_mass=center)])
    true, boxed = (
        binding_dynamics(planner.world(each), planner.parameters).torques(LEFT[None])
        for each in (scene, with_placeholders(scene, {mesh}))
    )
    assert boxed == pytest.approx(true, abs=1e-6)
