"""Pictures of loads, waits, goals that are passed in motion, and paths on a workpiece."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.supervisor.path_monitor import RunningMotion
from komo_ros.supervisor.request import ResolvedRequest
from komo_ros.view.display import _of_motion
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.items import Label
from komo_ros.view.plot import plot
from komo_ros.view.revalidate import GONE, RevalidatedResult

from support import ROOT, needs

CORNERS = np.array([[-0.8, 0, 0], [-0.7, 0.6, 0], [-0.3, 1.5, 0]])  # of the seam, in the plate


@pytest.fixture(scope="module")
def shown():
    problems = komo.load_problems(ROOT / "test/formats/1-loads/problems.yaml")
    planner, requests = komo.Planner(problems.robot, None, problems.parameters), map(problems.request, range(3))
    found = {
        name: DisplayedResult(planner, each, planner.plan(each))
        for name, each in zip(problems.ids, requests, strict=True)
    }
    assert all(each.result.success for each in found.values())
    return found


def assert_on_the_seam(points, turn):
    """Points in the room lie along the whole seam, with the plate turned by an angle."""
    back = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    local = (points - (0.8, 0, 0)) @ back
    assert local[[0, -1]] == pytest.approx(CORNERS[[0, -1]], abs=1e-3)
    assert local[:, 0] == pytest.approx(np.interp(local[:, 1], CORNERS[:, 1], CORNERS[:, 0]), abs=0.03)


def test_a_seam_is_drawn_on_its_workpiece(shown):
    planner, request = (
        shown["seam"].planner,
        replace(shown["seam"].request, start=[0.8 - 0.8 * np.cos(0.2), -0.8 * np.sin(0.2), 0.2]),
    )
    seam = DisplayedResult(planner, request, result := planner.plan(request))
    turn = result.trajectory.positions[-1, 2]
    assert abs(turn - 0.2) > 0.2
    lines = {line.group: line for line in seam.lines()[::-1]}
    assert_on_the_seam(lines["tool_path"].points, 0.2)
    assert_on_the_seam(lines["waypoints"].points, 0.2)
    assert lines["target"].points[0] == pytest.approx(lines["tool_path"].points[-1], abs=1e-3)
    for solids in (seam.moving(seam.duration), seam.preview(seam.duration)):
        (dots,) = (solid for solid in solids if solid.group == "seam")
        assert_on_the_seam(dots.shape.points @ dots.pose[:3, :3].T + dots.pose[:3, 3], turn)
    running = _of_motion(RunningMotion(ResolvedRequest(planner, request), result.trajectory), {})
    assert_on_the_seam(running.items[0].points, turn)


def test_the_picture_goes_if_the_workpiece_or_the_load_changes(shown):
    seam, carry = shown["seam"], shown["carry"]
    scene = komo.Scene(markers=[komo.Marker("jig", "plate")])
    request = replace(seam.request, goal=replace(seam.request.goal, workpiece="jig"), scene=scene)
    picture = RevalidatedResult(DisplayedResult(seam.planner, request, seam.result))
    assert picture.within(replace(scene)).valid
    assert picture.within(komo.Scene(markers=[komo.Marker("jig", "plate", komo.Pose((0.1, 0, 0)))])) is GONE
    picture, scene = RevalidatedResult(carry), carry.request.scene
    assert picture.within(replace(scene)).valid
    assert picture.within(replace(scene, obstacles=[replace(scene.obstacles[0], mass=30)])) is GONE


def test_the_animation_rests_for_a_wait_but_not_for_long(shown):
    cycle = shown["cycle"]
    first, second, last = cycle.segments
    assert first.trajectory.velocities[-1].any()
    ends = second.begins + second.trajectory.duration
    assert (first.begins, second.begins) == pytest.approx((0.5, 0.5 + first.trajectory.duration))
    assert (last.begins, cycle.duration) == pytest.approx((ends + 2, ends + 2 + last.trajectory.duration))
    for time, position in ((0.4, (0, 0, 0)), (ends + 1.9, (0.6, 0.2, 0)), (cycle.duration, (0.6, 0.8, 0))):
        assert cycle.moving(time)[0].pose[:3, 3] == pytest.approx(position, abs=1e-3)


def test_a_block_after_a_goal_that_is_passed_blocks_the_whole_run(shown):
    cycle = shown["cycle"]
    picture, scene = RevalidatedResult(cycle), cycle.request.scene
    assert picture.within(replace(scene)).valid
    ball = komo.Obstacle("ball", komo.Sphere(0.01), komo.Pose((0.6, 0.17, 0)))
    blocked = picture.within(replace(scene, obstacles=[*scene.obstacles, ball]))
    assert not blocked.valid and "ball" in blocked.touching
    assert [item.group for item in blocked.items].count("tool_path") == 3


@pytest.mark.parametrize(
    ("steps", "has_target"),
    [
        ([komo.Wait(1), komo.Move(komo.PoseGoal("body", komo.Pose((5, 0, 0))), parameters={"seed": 1})], True),
        ([komo.Call("a"), komo.PoseGoal("body", komo.Pose((5, 0, 0)), workpiece="plate")], True),
        ([komo.Call("a"), komo.PoseGoal("body", workpiece="nothing")], False),
        ([komo.Wait(1), komo.Call("a")], False),
    ],
)
def test_a_sequence_with_no_motion_is_drawn_as_far_as_can_be(shown, tmp_path, steps, has_target):
    planner, request = shown["cycle"].planner, komo.Request([0, 0, 0], sequence=steps)
    displayed = DisplayedResult(planner, request, planner.plan(request))
    items = RevalidatedResult(displayed).within(request.scene).items
    assert any(item.group == "target" for item in items) == has_target and displayed.moving(0.5)
    assert any(isinstance(item, Label) for item in items) != displayed.result.success


def test_the_plot_has_the_torques_where_they_bind(shown, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(needs("matplotlib.figure").Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    for name in ("cycle", "seam"):
        plot(shown[name], name, tmp_path / "a.svg")
    cycle, seam = ({axes.get_title(): axes for axes in figure.axes} for figure in figures)
    assert "Torque over its effort limit" not in seam and "the tool_speed limit of 'body'" in figures[1].get_suptitle()
    first, second, _ = shown["cycle"].segments
    lines = [line for line in cycle["Torque over its effort limit"].lines if line.get_linestyle() == "-"]
    assert len(lines) == 6 and lines[1].get_label() == f"y: peak {shown['cycle'].result.effort_shares['y']:.0%}"
    for line, segment in ((lines[1], first), (lines[4], second)):  # 22 kg, on an axis that gravity pulls along a little
        forces = 22 * (segment.trajectory.sample(line.get_xdata() - segment.begins, 2)[:, 1] + 9.81 * 0.1 / 1.01**0.5)
        assert line.get_ydata() == pytest.approx(forces / 50, abs=1e-6)
    assert "longer waits are drawn as 2 s" in figures[0].get_suptitle()
