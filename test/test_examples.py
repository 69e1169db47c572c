"""The examples run, and each asserts its own outcome. They cover the special cases and the second engine."""

import importlib
import json
import runpy
import sys
from importlib.metadata import distributions

import pytest

from support import ROOT, needs

# test/ros/test_servo.py runs the keyboard's, which needs a node and keys.
EXAMPLES = [path for path in sorted(ROOT.glob("examples/[0-9]*.py")) if "keyboard" not in path.name]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_a_numbered_example(path, planner, capsys, monkeypatch, request):
    if "import rclpy" in path.read_text():
        needs("rclpy")
        domain = importlib.import_module("support.ros_harness").Domain()
        request.addfinalizer(domain.__exit__)
        monkeypatch.setenv("ROS_DOMAIN_ID", str(domain.id))
    if "pinocchio" in path.name:
        needs("pinocchio")
    if "example-robot-data" in path.read_text() and not any(distributions(name="example-robot-data")):
        pytest.skip("example-robot-data is not installed")
    runpy.run_path(str(path), run_name="__main__")
    assert "\nassert " in path.read_text() and capsys.readouterr().out


@pytest.mark.parametrize("method", ["aula", "anytime", "barrier", "penalty"])
def test_the_particle_prints_its_optimum_last(method, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["particle", "--steps", "20", "--order", "3", "--method", method])
    runpy.run_path(str(ROOT / "examples/particle_around_walls.py"), run_name="__main__")
    printed = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert printed["cost"] == pytest.approx(2.467757975, rel=1e-3)
    assert printed["violation"] <= 1e-5 and printed["evaluations"] > 0
