"""What the planner needs to know of any goal. A new kind of goal is one more `Destination`."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from komo_ros.common.arrays import Array
from komo_ros.motion.task import Task
from komo_ros.planning.job import Job
from komo_ros.safety.specification import Target


class Ends(Protocol):
    """One search's source of configurations to end at."""

    def states(self, attempt: int, only_best: bool) -> Array | None:
        """Return some (K, n), the quickest to reach first, or None if any will do. Raise if there are none."""

    def confirm(self, q: Array) -> bool:
        """Return whether one of them is free on the true shapes. If not, it is not offered again."""

    def widen(self) -> None:
        """From now on, also offer states that take a joint the long way round, if the goal allows those."""


class Destination(Protocol):
    """A goal whose names are resolved."""

    @property
    def target(self) -> Target | None:
        """What the validator holds the last configuration to."""

    @property
    def path_tasks(self) -> Sequence[Task]:
        """What it asks of the way there. The optimizer serves these, and the validator judges their constraints."""

    def end_tasks(self, job: Job, has_tasks: bool) -> Sequence[Task] | None:
        """Return the tasks that hold the last configuration while the optimizer moves it, or None to fix it."""

    def ends(self, job: Job, hint: Array | None) -> Ends:
        """Return where seeds may end. `hint` is where an earlier trajectory did."""

    def is_reached(self, job: Job) -> bool:
        """Return whether the start is so near that no motion is called for."""

    def least_time(self, job: Job) -> float:
        """Return seconds that no motion from rest can beat; zero if that is not known."""


class KnownEnds(NamedTuple):
    """Ends that need no search."""

    known: Array | None

    def states(self, attempt: int, only_best: bool) -> Array | None:
        return self.known

    def confirm(self, q: Array) -> bool:
        return True

    def widen(self) -> None:
        pass


class Anywhere:
    """The destination of a request that has only tasks."""

    target = None
    path_tasks = ()

    def end_tasks(self, job: Job, has_tasks: bool) -> Sequence[Task]:
        return ()

    def ends(self, job: Job, hint: Array | None) -> Ends:
        return KnownEnds(None)

    def is_reached(self, job: Job) -> bool:
        return False

    def least_time(self, job: Job) -> float:
        return 0.0
