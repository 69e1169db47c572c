"""The `komo_fake_hardware` executable."""

from typing import Any

from komo_ros.ros.process import Process


def _build(node: Any, _: Process) -> object:
    from komo_ros.ros.fake_controller import FakeController  # slow, so it waits until signals are taken care of

    return FakeController(node)


def main() -> None:
    """Run the fake hardware."""
    Process("komo_fake_hardware").run(_build)


if __name__ == "__main__":
    main()
