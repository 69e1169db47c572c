"""The tutorial's goal and its client, as the page prints them, on the real node and the fake hardware."""

import re
import signal
import sys

import pytest
import yaml
from komo_interfaces.action import MoveTo

from support import ROOT
from support.rig import expect
from support.ros_harness import PATIENCE, until, wait

PAGE = (ROOT / "docs/tutorial.md").read_text()
(CLIENT,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
PARAMETERS = {"lag_tolerance": 10.0}  # so that a slow machine changes no outcome


def filled(message, values):
    for name, value in values.items():
        setattr(message, name, filled(getattr(message, name), value) if isinstance(value, dict) else value)
    return message


@pytest.fixture
def states(rig):
    hardware, states = rig.add_hardware("ready")
    yield states
    hardware.end()


def test_the_goal_and_then_the_client_move_the_can(rig, states):
    goal = filled(MoveTo.Goal(), yaml.safe_load(re.search(r'action/MoveTo \\\n\s*"(.*)"', PAGE)[1]))
    expect(wait(rig.client.send(goal)[1]).result, words="arrived")
    client = rig.domain.run([sys.executable, "-c", CLIENT])
    assert client.process.wait(PATIENCE) == 0 and "the sequence is done" in client.output(), client.output()
    scene = rig.update()
    position = next(obstacle for obstacle in scene.obstacles if obstacle.name == "can").pose.pose.position
    assert not scene.attached and (position.x, position.y, position.z) == pytest.approx((0.5, -0.5, 0.27), abs=1e-3)


def test_ctrl_c_stops_the_robot(rig, states):
    slow = CLIENT.replace("velocity_scaling=0.5", "velocity_scaling=0.02")
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a shell may have ignored it
    client = rig.domain.run([sys.executable, "-c", handler + slow])
    until(lambda: abs(states[-1].position[0] - states[0].position[0]) > 0.005, PATIENCE)
    assert client.end(signal.SIGINT) == 1 and "cancel" in client.output() and "rests" in client.output()
