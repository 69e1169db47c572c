"""Dragging the goal with the mouse, in a real browser."""

import re
import signal

import numpy as np

from komo_ros.view.browser import EYE, FIELD_OF_VIEW, FOCUS

from support import LEFT, needs, pose_at, problem_file
from support.chromium import browsing
from support.command import KOMO, started

WIDTH, HEIGHT = 1200, 600
STATUS = "document.getElementById('status')"


def on_screen(point):
    ahead = np.subtract(FOCUS, EYE)
    right = np.cross(ahead, (0, 0, 1))
    x, y, depth = (axis @ (point - EYE) / np.linalg.norm(axis) for axis in (right, np.cross(ahead, right), ahead))
    return (np.array([WIDTH, HEIGHT]) / 2 + np.array([x, y]) / depth * HEIGHT / 2 / np.tan(FIELD_OF_VIEW / 2)).tolist()


def test_drag_into_an_obstacle_and_out_and_execute_and_servo(planner, tmp_path):
    needs("viser")
    tool, up = np.array(pose_at(planner, LEFT).position), np.array([0.0, 0.0, 1.0])
    with_rules = {"name": "<b>ball", "shape": "sphere", "dimensions": [0.05], "position": (tool - 0.26 * up).tolist()}
    problem = {
        "id": "still",
        "start": LEFT.tolist(),
        "goal": {"joints": {"joint1": LEFT[0]}},
        "obstacles": [with_rules],
    }
    with started([*KOMO, "plan", problem_file(tmp_path, problem), "--view", "--set", "deadline=120"]) as process:
        address = next(re.search(r"http://127\.0\.0\.1:\d+", line)[0] for line in process.stdout if "Open" in line)
        with browsing(address, tmp_path / "profile", WIDTH, HEIGHT) as tab:

            def says(words):
                return tab.until(f"{STATUS}?.innerText.includes({words!r}) && {STATUS}.style.color")

            says("SUCCESS")
            tab.settle()
            arrow = tool - 0.17 * up  # the tool's z axis points down
            tab.mouse("Moved", *on_screen(arrow))
            tab.mouse("Pressed", *on_screen(arrow))
            tab.mouse("Moved", *on_screen(arrow - 0.24 * up), held=True)
            red = says("touches '<b>ball'")
            tab.mouse("Moved", *on_screen(arrow + 0.15 * up), held=True)
            green = says("valid: ")
            assert [np.argmax(list(map(int, re.findall(r"\d+", color)))) for color in (red, green)] == [0, 1]
            tab.mouse("Released", *on_screen(arrow + 0.15 * up))
            tab.click("Execute")
            says("drag the tool")
            tab.click("Servo")
            says("servo: there is no target")
            arrow += 0.15 * up
            tab.settle()
            tab.mouse("Moved", *on_screen(arrow))
            tab.mouse("Pressed", *on_screen(arrow))
            tab.mouse("Moved", *on_screen(arrow - 0.39 * up), held=True)
            says("'<b>ball'")  # which only a robot that has followed the goal down can meet
            tab.mouse("Released", *on_screen(arrow - 0.39 * up))
            tab.click("Servo")
            says("drag the tool")
            tab.click("aside")
            says("valid: ")
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0 and "Traceback" not in process.stdout.read()
