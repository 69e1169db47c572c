"""The statuses of a request, the exceptions that carry them, and refusals of unknown names and missing extras."""

import difflib
import enum
import importlib
from collections.abc import Iterable
from typing import Any

_MOST_CHOICES_LISTED = 20


class Status(enum.IntEnum):
    """How a request ended. The numbers are the codes of `komo_interfaces/msg/Status`."""

    SUCCESS = 1
    INVALID_REQUEST = 2
    NO_ROBOT_STATE = 3
    START_OUT_OF_LIMITS = 4
    START_IN_COLLISION = 5
    GOAL_OUT_OF_LIMITS = 6
    GOAL_IN_COLLISION = 7
    GOAL_UNREACHABLE = 8
    NO_SOLUTION = 9
    CANCELLED = 10
    BUSY = 11
    EXECUTION_FAILED = 12
    INTERNAL_ERROR = 13


class KomoError(Exception):
    """Base of every error that this package raises on purpose. Its text names the cause."""

    status = Status.INVALID_REQUEST


class InvalidInput(KomoError, ValueError):
    """A request, file, parameter or argument cannot be used."""


class InvalidRobot(InvalidInput):
    """A robot's description cannot be used."""


class Failure(KomoError):
    """A well-formed request ended with a status other than success."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """Return a sentence that refuses `name`, and suggests the near choice or lists them all."""
    known = sorted(choices)
    shown = str(name)[:100]
    near = difflib.get_close_matches(shown, known, n=1)
    if near:
        return f"unknown {kind} '{shown}'; did you mean '{near[0]}'?"
    more = ", ..." if len(known) > _MOST_CHOICES_LISTED else ""
    listed = ", ".join(known[:_MOST_CHOICES_LISTED]) or "none"
    return f"unknown {kind} '{shown}'; the choices are: {listed}{more}"


def optional(module: str, extra: str) -> Any:
    """Return a module, or say which extra of this package brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InvalidInput(
            f"this needs the '{extra}' extra ({error}); in a clone, run: pip install '.[{extra}]'"
        ) from None
