"""The `komo_fake_hardware` executable."""

import importlib.util
from typing import Any

from komo_ros.ros.base.process import Process


def _build(node: Any, _: Process) -> None:
    from komo_ros.ros.fake_hardware.robot import FakeRobot  # slow, so it waits until signals are taken care of

    for drive in FakeRobot(node).drives:
        if drive.controller.action and importlib.util.find_spec("control_msgs"):
            from komo_ros.ros.fake_hardware.actions import FakeAction

            FakeAction(node, drive)


def main() -> None:
    """Run the fake hardware."""
    Process("komo_fake_hardware").run(_build)
