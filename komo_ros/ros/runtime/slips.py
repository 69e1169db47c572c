"""Telling a mistyped parameter from one that a shared file holds for other nodes."""

import difflib
import sys
from collections.abc import Collection
from typing import Any

import rclpy

from komo_ros.common.errors import InvalidInput

_LIKE, _NEARLY_THE_SAME = 0.75, 0.9  # of difflib's ratio
_SHORT = 6  # letters; 'speed' is as near to 'seed' as any slip is


def _for_all_nodes(node: Any) -> set[str]:
    """Return the parameters that a file gives to every node: those that a node of another name gets as well."""
    other = rclpy.create_node(
        "_other",
        cli_args=["--ros-args", "-r", f"__node:=_{node.get_name()}_other"],
        enable_rosout=False,
        start_parameter_services=False,
        automatically_declare_parameters_from_overrides=True,
    )
    names = set(other.get_parameters_by_prefix(""))
    other.destroy_node()
    return names - {word.partition(":=")[0] for word in sys.argv}


def refuse_slips(node: Any, strangers: list[str], known: Collection[str]) -> None:
    """Refuse a name that can only be a slip for a `known` one, and warn of the others that were meant for this node."""
    strangers = [name for name in strangers if not name.startswith(("qos_overrides.", "robot_description_"))]
    shared = _for_all_nodes(node) if strangers else set()
    for name in strangers:
        near = next(iter(difflib.get_close_matches(name, known, 1, _LIKE)), "")
        sentence = f"unknown parameter '{name}'" + f"; did you mean '{near}'?" * bool(near)
        swapped = sorted(name) == sorted(near)
        alike = len(name) > _SHORT and difflib.SequenceMatcher(None, name, near).ratio() >= _NEARLY_THE_SAME
        if near and (name not in shared or swapped or (alike and name != f"{near}s")):
            raise InvalidInput(sentence)
        if near or name not in shared:
            node.get_logger().warning(f"ignoring an {sentence}")
