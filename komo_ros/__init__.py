"""Motion planning by k-order Markov trajectory optimization. None of this needs ROS.

The public names are those in `__all__` here, and in `komo_ros.maps`, `komo_ros.special_cases` and `komo_ros.optim`.
They load on first use, so that a command can answer `--help` or Ctrl-C at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from komo_ros._public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "__all__" or not name.startswith("_"):
        public = importlib.import_module("komo_ros._public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'komo_ros' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
