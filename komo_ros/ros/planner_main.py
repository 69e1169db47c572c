"""The `komo_planner` executable."""

from typing import Any

from komo_ros.ros.base.process import Process
from komo_ros.ros.control.child import ControlChild


def _build(node: Any, process: Process) -> object:
    child = ControlChild(process)
    from komo_ros.ros.node.planner_node import PlannerNode  # slow, so it waits until signals are taken care of

    return PlannerNode(node, process, child)


def main() -> None:
    """Run the planner node."""
    Process("komo_planner").run(_build)


if __name__ == "__main__":
    main()
