"""The timeline of a result, its charts and its tight places, with no browser."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.view.curves import REQUIRED, TO_SCENE
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.timeline import Timeline
from komo_ros.view.tuning import TUNING

from support import ROOT
from support.urdf import collision, gantry


def measured(planner, request, result=None):
    result = result or planner.plan(request)
    assert result.success, result.message
    (timeline := Timeline(DisplayedResult(planner, request, result))).measure(lambda: None)
    return timeline


def curve(timeline, title, name):
    chart = next(chart for chart in timeline.charts if chart.title.startswith(title))
    assert np.all(np.diff(chart.times) > -1e-9) and chart.times[[0, -1]] == pytest.approx((0, timeline.duration))
    (values,) = (each.values for each in chart.curves if each.name == name)
    return chart.times, values


def words_at(timeline, time):
    timeline.seek(time)
    return "\n".join(timeline.words())


@pytest.fixture(scope="module")
def pick(planner):
    return measured(planner, komo.load_problems(komo.PICK_FILE).request(0))


@pytest.fixture(scope="module")
def cycle():
    """A wait, a goal that is passed with a load, a long wait, and a motion without the load."""
    problems = komo.load_problems(ROOT / "test/formats/1-loads/problems.yaml")
    planner = komo.Planner(problems.robot, None, problems.parameters)
    return measured(planner, problems.request(problems.ids.index("cycle")))


@pytest.fixture(scope="module")
def ball():
    return komo.Planner(komo.load_robot(gantry(collision('<sphere radius="0.01"/>'))), None, {"deadline": 120})


def test_the_marks_and_words_follow_the_steps(pick):
    _, close, carry, release, home = pick.displayed.segments
    times, labels = zip(*pick.marks(), strict=True)
    assert labels == ("0", "1", "▲", "▼", "6")
    assert times == pytest.approx([0, close.begins, carry.begins, release.begins, home.begins])
    assert "step 1: move the group 'gripper'" in words_at(pick, carry.begins - 0.01)
    assert "step 3: move 'can'\nafter step 2: attach 'can'" in words_at(pick, carry.begins + 0.01)
    assert words_at(pick, 1e9).startswith(f"{pick.duration:.2f} s of {pick.duration:.2f} s\nstep 6")


def test_each_group_has_its_own_curves_and_nothing_held_has_no_torques(pick):
    assert [chart.title for chart in pick.charts] == ["Clearance, mm", "Velocity, %", "Acceleration, %"]
    close = pick.displayed.segments[1]
    (times, gripper), (_, joint) = (curve(pick, "Velocity", name) for name in ("gripper", "joint2"))
    closing = (times > close.begins + 1e-3) & (times < close.begins + close.trajectory.duration - 1e-3)
    fastest = np.abs(close.trajectory.sample(close.times(999), 1)).max()
    assert gripper[closing].max() == pytest.approx(100 * fastest / 0.1, 1e-2) and not joint[closing].any()
    assert not gripper[times < close.begins - 1e-3].any() and 50 < joint.max() <= 100 + 1e-6


def test_it_plays_at_a_speed_pauses_and_begins_again(pick, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("komo_ros.view.timeline.time", type("Clock", (), {"monotonic": lambda: now[0]}))
    timeline = Timeline(pick.displayed)

    def after(seconds, speed=1.0):
        now[0] += seconds
        timeline.advance(speed)
        return timeline.time

    assert (after(1, 0.25), after(1)) == (0.25, 1.25)
    timeline.seek(2.0)
    assert after(1) == 2.0
    timeline.toggle()
    assert (after(0.5), after(pick.duration - 2.4), after(TUNING.preview_pause)) == (2.5, pick.duration, 0.0)


def test_a_long_wait_counts_in_full_and_the_curves_hold_through_it(cycle):
    first, second, last = cycle.displayed.segments
    waits = sum(step.seconds for step in cycle.displayed.request.sequence if isinstance(step, komo.Wait))
    whole = waits + sum(each.trajectory.duration for each in (first, second, last))
    assert whole > cycle.duration + 0.5 and words_at(cycle, cycle.duration).startswith(
        f"{whole:.2f} s of {whole:.2f} s"
    )
    assert "shown as 2 s" in words_at(cycle, last.begins - 1) and "no stop" in words_at(cycle, first.begins + 0.01)
    times, velocity = curve(cycle, "Velocity", "x")
    assert np.interp([0.2, last.begins - 1], times, velocity) == pytest.approx(0, abs=1e-6)
    assert velocity[np.abs(times - second.begins) < 1e-4].min() > 1


def test_torques_are_drawn_where_they_bind_and_peak_as_the_result_says(cycle):
    last, (times, torque) = cycle.displayed.segments[-1], curve(cycle, "Torque", "y")
    assert np.nanmax(torque) == pytest.approx(100 * cycle.displayed.result.effort_shares["y"], 0.02)
    assert np.isnan(torque[times > last.begins + 1e-9]).all() and np.isfinite(torque[times < last.begins - 1e-9]).all()


def test_concurrent_steps_are_shown_as_they_were_proven(planner, pick):
    steps = [komo.NamedGoal("ready"), komo.Move(komo.NamedGoal("closed"), "gripper", concurrent=True), komo.Call("a")]
    timeline = measured(planner, replace(pick.displayed.request, sequence=steps))
    assert "may run beside step 0\nthen step 2: call 'a'" in words_at(timeline, timeline.duration)


def test_the_tight_places_are_exact_and_in_order(ball):
    posts = [
        komo.Obstacle(name, komo.Sphere(0.01), komo.Pose((x, 0.02 + gap, 0)))
        for name, x, gap in (("wide", 0.2, 0.03), ("tight", 0.61, 0.012))
    ]
    line = ball.plan(komo.Request([0, 0, 0], komo.JointGoal([0.9, 0, 0]))).trajectory
    request = komo.Request([0, 0, 0], scene=komo.Scene(posts))
    result = ball.validate(line, request.scene, parameters={"required_clearance": 0.005})
    timeline = measured(ball, request, result)
    assert 1e3 * result.clearance <= curve(timeline, "Clearance", TO_SCENE)[1].min() == pytest.approx(12, abs=0.01)
    assert curve(timeline, "Clearance", REQUIRED)[1] == pytest.approx(5)
    for words, x in (("1 of 2: 12.0 mm", 0.61), ("2 of 2: 30.0 mm", 0.2), ("1 of 2", 0.61)):
        timeline.to_tight_place()
        assert words in timeline.words()[-1] and not timeline.is_playing
        assert (line.sample(timeline.time)[0], timeline.items()[0].pose[0, 3]) == pytest.approx((x, x), abs=1e-3)


def test_a_long_motion_keeps_its_few_points_and_loses_no_brief_peak_or_dip(ball):
    times, positions = np.r_[0.0, 500.0, 502.0, 1000.0], np.array([[0, 0, 0], [0, 0, 0], [0.4, 0, 0], [0.4, 0, 0]])
    dash = komo.Trajectory(ball.joint_names, times, 1.0 * positions, 0.0 * positions, 0.0 * positions)
    scene = komo.Scene([komo.Obstacle("post", komo.Sphere(0.01), komo.Pose((0.2, 0.025, 0)))])
    timeline = measured(ball, komo.Request([0, 0, 0], scene=scene), ball.validate(dash, scene))
    assert all(len(chart.times) < 2 * TUNING.plot_points for chart in timeline.charts)
    assert timeline.clearance.tight_places[0][::2] == pytest.approx((501, 0.005), abs=1e-2)
    assert timeline.clearance.tight_places[0].distance == pytest.approx(0.005, abs=1e-4)
    fastest = 1.875 * 0.4 / 2 / ball.kinematics.limits.velocity[0]
    assert curve(timeline, "Velocity", "x")[1].max() == pytest.approx(100 * fastest, 0.02)
