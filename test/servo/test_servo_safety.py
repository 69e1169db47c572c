"""The servo keeps out of obstacles and within its limits, also when the scene changes, and says what holds it back."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import ServoStatus
from komo_ros.servo import barriers

from support import LEFT, WALL, resting, urdf
from support.loads import Torques, crate
from support.servoing import Run

GANTRY = urdf.gantry(urdf.collision(urdf.BALL, (0, 0, 0.2)))  # of `resting.gantry`
SWING = komo.Jog({"joint1": 9.0})


def on_gantry(start, obstacles, **options):
    return Run(resting.gantry(), start, obstacles, urdf=GANTRY, period=0.02, **options)


def wall_at(x):
    """Return a wall that the gantry's ball touches at this x."""
    return komo.Obstacle("wall", komo.Box((0.02, 2, 2)), komo.Pose((x + 0.06, 0, 0)))


@pytest.mark.parametrize("kind", ["box", "mesh", "cloud"])
@pytest.mark.parametrize("required", [0.0, 0.02])
def test_it_slides_along_an_obstacle_and_backs_away_at_full_speed(kind, required):
    run = on_gantry([-0.2, 0, 0.05], [resting.part(), resting.table(kind)], parameters={"required_clearance": required})
    last = run.send(komo.Twist("part", (0.1, 0, -0.1)), 150)
    assert (last.status, last.contact) == (ServoStatus.COLLISION, ("part", "table"))
    assert run.state[0, 0] > 0.07 and required + 1e-3 < run.state[0, 2] < required + 7e-3
    run.send(komo.Twist("part", (0, 0, 0.1)), 20)
    assert run.state[1, 2] == pytest.approx(0.1, abs=2e-3) and run.commands[-1].status == ServoStatus.OK
    run.assert_chain() if kind == "cloud" else run.assert_sound()  # the referee knows no clouds


def test_the_validator_alone_keeps_a_blind_servo_out_of_a_wall(planner, monkeypatch):
    nothing = barriers.BarrierRows(np.zeros((0, 7)), np.zeros(0), np.zeros(0, int))
    monkeypatch.setattr(barriers.CollisionBarriers, "rows", lambda *_: nothing)
    run = Run(planner, LEFT, [WALL])
    last = run.send(SWING, 200)
    assert last.status == ServoStatus.COLLISION and "wall" in last.contact and "cannot go on" in last.message
    assert run.oracle.clearance([run.state[0]], run.request.scene) < 2e-3
    run.assert_sound()


def test_pressing_on_an_obstacle_does_not_creep_into_it():
    run = on_gantry([0, 0, 0], [wall_at(0.003)])
    run.send(komo.Twist("body", (1.0, 0, 0)), 500)
    assert -2.1e-3 < run.state[0, 0] < 2e-4


def test_it_slides_along_a_joint_range(planner):
    run = Run(planner, LEFT, joint_ranges={"joint1": (-1.2, -0.6)})
    last = run.send(komo.Jog({"joint1": 2.0, "joint7": 0.5}), 150)
    assert (last.status, last.joint) == (ServoStatus.JOINT_LIMIT, "joint1")
    assert run.state[0, 0] == pytest.approx(-0.6, abs=2e-3) and run.state[1, 6] == pytest.approx(0.5, rel=0.02)
    run.assert_sound()


def test_past_a_limit_it_may_only_leave():
    run = on_gantry([1.1, 0, 0], [])
    last = run.send(komo.Jog({"x": 0.5, "y": 0.1}), 30)
    assert last.status == ServoStatus.JOINT_LIMIT and run.state[0, 0] == 1.1 and run.state[0, 1] > 0.02
    run.send(komo.Jog({"x": -0.5}), 50)
    run.send(komo.Jog({"x": 0.5}), 150)
    assert 0.99 < run.state[0, 0] <= 1
    run.assert_sound()


def test_a_resting_part_is_lifted_but_neither_pressed_nor_dragged():
    run = on_gantry([0, 0, -1e-3], [resting.part(), resting.table()])
    for linear in ((0, 0, -0.1), (0.1, 0, 0)):
        last = run.send(komo.Twist("body", linear), 3)
        assert last.status == ServoStatus.COLLISION and not last.moving
    run.send(komo.Twist("body", (0, 0, 0.1)), 50)
    assert run.state[0, 2] > 0.05
    run.assert_sound()


def test_a_link_backs_out_of_an_obstacle_only_within_the_escape_depth():
    back = komo.Twist("body", (-0.1, 0, 0))
    last = on_gantry([0, 0, 0], [wall_at(-0.003)]).send(back, 3)
    assert not last.proven and not last.moving and last.contact == ("body", "wall") and "escape_depth" in last.message
    run = on_gantry([0, 0, 0], [wall_at(-0.003)], parameters={"escape_depth": 0.005})
    run.send(back, 60)
    assert run.state[0, 0] < -0.05
    run.assert_sound()


def test_a_robot_inside_a_new_mesh_stands_still():
    run = on_gantry([0, 0, 0], [])
    run.send(None)
    run.servo.set_scene(komo.Scene([komo.Obstacle("shell", resting.as_mesh(((2, 2, 2), (0, 0, 0))))]))
    last = run.send(komo.Twist("body", (0.1, 0, 0)))
    assert not last.proven and not last.moving
    run.servo.set_scene(komo.Scene())
    assert run.send(None).proven


def test_a_new_obstacle_gets_the_quickest_stop_and_an_honest_status():
    def met(share):
        """Put a wall at a share of the last command's stop."""
        run, ahead = on_gantry([-0.9, 0, 0], [], parameters={"ramp_time": 0.4}), komo.Jog({"x": 0.5})
        stop = run.send(ahead, 100).trajectory.positions[-1, 0]
        scene = komo.Scene([wall_at(wall := run.state[0, 0] + share * (stop - run.state[0, 0]))])
        assert run.servo.is_proven_in(scene) == (share > 1)
        run.servo.set_scene(scene)
        first = run.send(ahead)
        run.send(ahead, 80)
        run.assert_chain()
        return first, run.state[0, 0] - wall, first.trajectory.positions[-1, 0] - stop, run

    for share in (1.2, 0.8):
        first, depth, _, run = met(share)
        assert first.status == ServoStatus.COLLISION and depth < 0 and all(each.proven for each in run.commands)
    first, depth, shorter, run = met(0.3)
    assert first.status == ServoStatus.UNPROVEN and first.contact == ("body", "wall") and depth > 0 and shorter < -0.05
    assert not run.commands[-1].proven and not run.commands[-1].moving


def test_joints_outside_the_group_count_where_they_now_are(planner):
    T = planner.world(held={"gripper": 0.0}).robot_shapes(LEFT)
    pin = komo.Obstacle(
        "pin", komo.Sphere(0.003), komo.Pose(np.mean([p.pose[:3, 3] for n, p in T if "finger" in n], 0))
    )
    scene, start = komo.Scene([pin]), dict(zip(planner.joint_names, LEFT.tolist(), strict=True))
    servo = komo.Servo(planner, start | {"gripper": 0.0}, scene)
    assert servo.step(None).proven and not servo.is_proven_in(scene, {"gripper": 0.04})
    servo.set_scene(scene, {"gripper": 0.04})
    assert not servo.step(None).proven
    with pytest.raises(komo.InvalidInput, match="unknown joint outside the group"):
        servo.set_scene(komo.Scene(), {"joint1": 0.0})
    assert not servo.step(None).proven


def test_a_heavy_load_is_moved_only_as_far_and_as_fast_as_the_torques_allow(planner):
    near, out = np.array([0, -0.3, 0, 2.2, 0, 1.2, 0]), komo.Twist("tool", (1.0, 0, 0))
    empty, one = (Torques(planner, loads) for loads in ([], [crate(1.0)]))
    mass = ((0.8 * one.limits - np.abs(empty.at(near))) / (np.abs(one.at(near) - empty.at(near)) + 1e-9)).min()
    runs = [Run(planner, near, [replace(crate(1.0), mass=each)]) for each in (mass, 0.0)]
    for run in runs:
        run.send(out, 150)
        run.send(komo.Jog({"joint2": -9.0, "joint1": 9.0}), 50)
    torques = Torques(planner, [crate(mass)])
    loaded, ignored = (max(torques.shares(each.trajectory, count=9).max() for each in r.commands[::10]) for r in runs)
    assert 0.85 < loaded <= 1 < ignored and ServoStatus.EFFORT_LIMIT in runs[0].statuses()
    assert runs[0].rates(1).max() > 0.5
    runs[0].assert_sound()
