"""What `--plot` and `--view` do with results."""

import re
from pathlib import Path

from komo_ros.common.errors import InvalidInput
from komo_ros.common.extras import optional
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result
from komo_ros.view.browser import show
from komo_ros.view.drawing import Outcome
from komo_ros.view.plot import plot, require_format

_MOST_VIEWED = 500


class Pictures:
    """Refuses a missing extra or a bad file name before any planning is done."""

    def __init__(self, plot_file: Path | None, view: bool) -> None:
        if plot_file is not None:
            require_format(plot_file)
            if not plot_file.parent.is_dir():
                raise InvalidInput(f"the folder of {plot_file} does not exist")
        if view:
            optional("viser", "view")
        self._plot_file, self._view = plot_file, view
        self._suffixes: set[str] = set()
        self._outcomes: dict[str, Outcome] = {}

    def add(self, name: str, planner: Planner, request: Request, result: Result) -> None:
        """Plot a result now, and keep it for the browser."""
        outcome, path = Outcome(planner, request, result), self._plot_file
        if path is not None:
            safe = re.sub(r"[^\w.-]", "_", name)[:100].encode()[:200].decode(errors="ignore")  # of 255 bytes
            suffix = f"-{safe}" if self._suffixes else ""
            while suffix in self._suffixes:
                suffix += f"-{len(self._suffixes)}"
            plot(outcome, name, path.with_stem(path.stem + suffix))
            self._suffixes.add(suffix)
        if self._view and len(self._outcomes) < _MOST_VIEWED:
            self._outcomes[name] = outcome

    def show(self) -> None:
        """Serve the browser view, if it was asked for, until Ctrl-C."""
        if self._outcomes:
            show(self._outcomes)
