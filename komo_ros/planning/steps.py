"""The steps of a sequence. A plain goal is one too."""

from collections.abc import Sequence
from dataclasses import dataclass

from komo_ros.common import checks
from komo_ros.common.errors import InvalidInput
from komo_ros.planning.goal_kinds import Goal


@dataclass(frozen=True)
class Move:
    """A goal for the joints of another `group` than the planner's, such as the gripper."""

    goal: Goal
    group: str

    def __post_init__(self) -> None:
        checks.text(self.group, "a step's group")
        if not isinstance(self.goal, Goal):
            raise InvalidInput(f"a step's goal cannot be a {type(self.goal).__name__}")


@dataclass(frozen=True)
class Attach:
    """From here on `link` holds the obstacle `object`, as it then stands. The `touch_links` may touch it."""

    object: str
    link: str
    touch_links: Sequence[str] = ()

    def __post_init__(self) -> None:
        checks.text(self.object, "the object to attach")
        checks.text(self.link, "the link to attach to")
        if not isinstance(self.touch_links, list | tuple):
            raise InvalidInput("touch_links must be a list of names")
        vars(self)["touch_links"] = tuple(checks.text(name, "each of touch_links") for name in self.touch_links)


@dataclass(frozen=True)
class Detach:
    """From here on the held `object` stays where it then is."""

    object: str

    def __post_init__(self) -> None:
        checks.text(self.object, "the object to detach")


Step = Goal | Move | Attach | Detach
MOST_STEPS = 100
