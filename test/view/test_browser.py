"""Inspecting results and dragging the goal with the mouse, in a real browser of 1024 by 768 pixels."""

import re
import time

import numpy as np
import pytest
import yaml

import komo_ros as komo
from komo_ros.view.failure import measure_contact

from support import LEFT, RIGHT, needs, pose_at, problem_file
from support.chromium import button
from support.page import NOW, OPTIONS, PROBLEM, SCENE, STATUS, viewing

UP = np.array([0.0, 0.0, 1.0])
CHARTS = "Object.values(window.__viserTestpoints.uplots ?? {}).map(each => each.chart)"
LONG_NAME = "<i>a_wall_" + "with_a_very_long_name_" * 8 + "*end*"


def problems(planner):
    tool = np.array(pose_at(planner, LEFT).position)
    still = {"start": LEFT.tolist(), "goal": {"joints": {"joint1": LEFT[0]}}}
    ball = {"name": "<b>ball", "shape": "sphere", "dimensions": [0.05], "position": (tool - 0.26 * UP).tolist()}
    sunk = {"name": "table", "shape": "box", "dimensions": [0.3, 0.3, 0.1]}
    probe = komo.Obstacle("table", komo.Box(sunk["dimensions"]), komo.Pose(tool - 0.2 * UP))
    gap = measure_contact(planner.world(komo.Scene([probe])), LEFT, ("left_finger", "table")).gap
    sunk["position"] = (tool - (0.2 - gap - 0.002) * UP).tolist()
    pick, low = (yaml.safe_load(komo.PICK_FILE.read_text())["problems"][0] for _ in range(2))
    low["sequence"][3]["goal"]["position"][2] = 0.42
    huge = {"name": "fixture", "shape": "mesh", "mesh": "fixture.obj", "position": [0, 0, 0]}
    return [
        pick,
        low | {"id": "low_shelf"},
        {"id": "ball", **still, "obstacles": [ball]},
        {"id": "keep_away", **still, "obstacles": [ball], "parameters": {"required_clearance": 0.12}},
        {"id": "sunk", **still, "goal": {"named": "ready"}, "obstacles": [sunk], "parameters": {"escape_depth": 0.005}},
        {"id": "slow", **still, "parameters": {"duration": 60}},
        {"id": "wordy", **still, "obstacles": [ball | {"name": LONG_NAME, "position": tool.tolist()}]},
        {"id": "<u>typo", **still, "obstacels": []},
        {"id": "millimetres", **still, "goal": {"joints": RIGHT.tolist()}, "obstacles": [huge]},
        {"id": "bent", **still, "goal": {"joints": {"joint4": 3.3}}},
    ]


@pytest.fixture(scope="module")
def page(planner, tmp_path_factory):
    needs("viser")
    folder = tmp_path_factory.mktemp("page")
    corners = "v 500 0 0\nv 900 0 0\nv 500 400 0\nv 500 0 400\n"
    (folder / "fixture.obj").write_text(corners + "f 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n")
    with viewing(problem_file(folder, *problems(planner)), folder / "profile") as page:
        yield page


@pytest.fixture
def arrow(planner):
    """A point on the handle's blue arrow. The tool's z axis points down."""
    return np.array(pose_at(planner, LEFT).position) - 0.17 * UP


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def has(places, point, within=1e-3):
    return len(places) and np.linalg.norm(places - point, axis=1).min() < within


def test_the_first_screen_explains_itself(page):
    page.open("pick_and_place")
    assert page.tab.value("document.title") == "komo_ros"
    page.reads("Drag the arrows")
    stop, execute = (
        page.tab.until(f"getComputedStyle({button(each)}).backgroundColor") for each in ("Stop", "Execute")
    )
    assert [np.argmax(list(map(int, re.findall(r"\d+", color)))) for color in (stop, execute)] == [0, 2]
    page.settle()
    for point in ((0, 0, 0), (0.4, -0.52, 0.27), (0.7, 0.22, 0.48), (0.92, 0.61, 0.9)):
        x, y = page.on_screen(point)
        assert page.tab.value(f"document.elementFromPoint({x}, {y}) == {SCENE}.canvas"), point


def test_a_sequence_is_scrubbed(page):
    page.open("pick_and_place")
    page.reads("Clearance")
    page.scrub(0.995)
    text = page.reads("step 6: go to 'ready'", NOW)
    eventually(lambda: has(page.places("preview"), (0.7, 0.22, 0.48)))
    late = float(re.match(r"[\d.]+", text)[0])
    cursors = f"{CHARTS}.map(chart => chart.data[0][chart.data.at(-1).findIndex(Number.isFinite)])"
    eventually(lambda: page.tab.value(cursors) == pytest.approx([late] * 3, abs=0.05))
    page.tab.until(f"{CHARTS}.every(chart => chart.axes[0]._splits?.length > 2)")
    page.scrub(0.02)
    early = page.reads("step 0: move 'tool'", NOW)
    eventually(lambda: has(page.places("preview"), (0.4, -0.52, 0.27)))
    assert page.reads("", NOW) == early  # it has paused
    marks = page.tab.value("[...document.querySelectorAll('.mantine-Slider-markLabel')].map(each => each.innerText)")
    assert {"0", "▲", "▼"} <= set(marks)
    page.tab.click("Tightest place")
    assert "'can'" in page.reads("tight place 1 of", NOW)
    page.tab.click("Play")
    page.reads("step 6", NOW)
    page.tab.click("Stop")
    page.tab.box(button("Play"))


def test_the_list_marks_failures_and_has_what_could_not_be_read(page):
    page.reads("6 of 10 solved")
    assert page.open("<u>typo", "did you mean 'obstacles'") == "red"
    page.tab.press(PROBLEM)
    names = page.tab.until(f"{OPTIONS}.length && {OPTIONS}.map(each => each.innerText)")
    assert "".join(name[0] for name in names) == "✓✗✓✓✓✓✗✗✓✗"
    page.tab.press(f"{OPTIONS}[0]")
    page.tab.click("Next failure")
    page.says("lower_board")


def test_a_failed_sequence_is_drawn_where_it_fails_and_its_earlier_steps_play(page):
    assert page.open("low_shelf", "lower_board") == "red"
    eventually(lambda: has(page.places("contact"), (0.7, 0.22, 0.42), 0.01))
    assert has(page.places("contact_place"), (0.7, 0.22, 0.4), 0.06)
    page.reads("Clearance")
    page.scrub(0.3)
    page.reads("step 0: move 'tool'", NOW)


def test_a_joint_past_its_limit_is_marked(page, planner):
    page.open("bent", "outside its limits")
    eventually(lambda: has(page.places("limit_place"), pose_at(planner, LEFT, "forearm").position))


def test_warnings_are_shown(page):
    assert page.open("millimetres") == "amber"
    assert "'fixture'" in page.reads("millimetres", "document.getElementById('warnings')")


def test_a_long_reason_is_shown_whole_and_as_text(page):
    page.open("wordy", LONG_NAME)
    assert page.tab.value(
        f"{STATUS}.scrollHeight <= {STATUS}.clientHeight && {STATUS}.scrollWidth <= {STATUS}.clientWidth"
    )


def test_a_dragged_goal_keeps_the_required_clearance(page, arrow):
    page.open("keep_away")
    page.grab(arrow)
    page.pull(arrow - 0.12 * UP)
    page.release(arrow - 0.12 * UP)
    assert page.says("'<b>ball'") == "red"


def test_a_named_goal_keeps_the_escape_depth(page):
    page.open("sunk")
    page.tab.click("ready")
    assert page.says("valid: ") == "green"


def test_a_second_execute_says_that_the_robot_is_executing(page):
    page.open("slow")
    page.tab.click("ready")
    page.says("valid: ")
    page.tab.click("Execute")
    page.tab.click("Execute")
    assert page.says("already executing") == "grey"
    page.tab.click("Stop")
    page.says("stopped")


def test_the_group_that_is_chosen_keeps_the_goal(page):
    page.open("sunk")  # so that the next is opened anew
    page.open("slow")
    page.tab.click("aside")
    page.says("valid: ")
    page.tab.click("arm")
    page.tab.click("tool")
    page.tab.click("Execute")
    assert page.says("executing") == "grey"


def test_drag_into_an_obstacle_and_out_and_execute_and_servo(page, arrow):
    page.open("ball")
    page.grab(arrow)
    page.pull(arrow - 0.24 * UP)
    assert page.says("touches '<b>ball'") == "red"
    page.pull(arrow + 0.15 * UP)
    assert page.says("valid: ") == "green"
    page.release(arrow + 0.15 * UP)
    page.reads("Clearance")
    page.tab.click("Execute")
    assert page.says("has arrived") == "green"
    page.tab.click("Servo")
    page.says("servo: there is no target")
    arrow += 0.15 * UP
    page.grab(arrow)
    page.pull(arrow - 0.39 * UP)
    page.says("'<b>ball'")  # which only a robot that has followed the goal down can meet
    page.release(arrow - 0.39 * UP)
    page.tab.click("Servo")
    page.says("drag the handle")
    page.tab.click("Replay")
    page.says("SUCCESS")
