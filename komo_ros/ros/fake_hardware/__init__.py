"""The `komo_fake_hardware` executable."""

from typing import Any

from komo_ros.ros.base.process import Process


def _build(node: Any, _: Process) -> object:
    from komo_ros.ros.fake_hardware.robot import FakeRobot  # slow, so it waits until signals are taken care of

    return FakeRobot(node)


def main() -> None:
    """Run the fake hardware."""
    Process("komo_fake_hardware").run(_build)
