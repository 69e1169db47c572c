"""Optional dependencies."""

import importlib
from typing import Any

from komo_ros.common.errors import InvalidInput


def optional(module: str, extra: str) -> Any:
    """Return a module, or say which extra of this package brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InvalidInput(
            f"this needs the '{extra}' extra ({error}); in a clone, run: pip install '.[{extra}]'"
        ) from None
