"""The problems that the browser offers, and what it says of each one's result."""

from typing import NamedTuple

from komo_ros.planning.base.request import Request, Result
from komo_ros.planning.planner import Planner
from komo_ros.view.items import AMBER, GREEN, RED, Color
from komo_ros.view.tuning import TUNING

_LONGEST_NAME = 100


class ListedProblem(NamedTuple):
    """A problem with its result. One that could not be read has no `request`."""

    name: str
    planner: Planner
    request: Request | None
    result: Result

    @property
    def verdict(self) -> tuple[str, Color]:
        """Its status and message, in a colour that is green only for a success with no warning."""
        result = self.result
        if not result.success:
            return (
                f"{'This problem could not be read' if self.request is None else result.status.name}: {result.message}",
                RED,
            )
        return f"{result.status.name}: {result.message}", AMBER if result.warnings else GREEN

    @property
    def warnings(self) -> list[str]:
        """Its first warnings, and how many more there are."""
        shown, rest = self.result.warnings[: TUNING.most_warnings], self.result.warnings[TUNING.most_warnings :]
        return [f"Warning: {text}" for text in shown] + [f"and {len(rest)} more warnings"] * bool(rest)


class ProblemList:
    """Counts every result, and keeps at `most` so many. Once it is full, a failure takes the place of a success."""

    def __init__(self, most: int) -> None:
        self._most, self._count, self._solved = most, 0, 0
        self._successes: list[tuple[int, ListedProblem]] = []
        self._failures: list[tuple[int, ListedProblem]] = []

    def count(self, success: bool) -> None:
        """Count a problem that cannot be shown, such as one of an earlier run."""
        self._count, self._solved = self._count + 1, self._solved + success

    def add(self, problem: ListedProblem, place: int = 0) -> None:
        """Count a problem, and keep it if there is room. `place` orders the list."""
        self.count(problem.result.success)
        (self._successes if problem.result.success else self._failures).append((place, problem))
        if len(self._successes) + len(self._failures) > self._most:
            (self._successes or self._failures).pop()

    def by_label(self) -> dict[str, ListedProblem]:
        """Return those that were kept, each under a label of its own that marks a failure or a warning."""
        labelled = dict[str, ListedProblem]()
        for _, problem in sorted(self._successes + self._failures, key=lambda each: each[0]):
            name, result = problem.name[:_LONGEST_NAME], problem.result
            why = "not read" if problem.request is None else result.status.name.lower().replace("_", " ")
            label = f"✓ {name}{' (warning)' * bool(result.warnings)}" if result.success else f"✗ {name} ({why})"
            while label in labelled:
                label += f" {len(labelled) + 1}"
            labelled[label] = problem
        return labelled

    @property
    def summary(self) -> str:
        """How many were solved."""
        return f"{self._solved} of {self._count} solved"

    @property
    def left_out(self) -> str:
        """A sentence about those that are not in the list, if there are any."""
        count = self._count - len(self._successes) - len(self._failures)
        return f"The list leaves out {count} of them. To see one, plan it with --only." if count else ""
