"""`komo plan`: solve the problems of a file, write a line for each, and plot or show the results if asked."""

import argparse
import contextlib
import gc
import re
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from komo_ros.cli.executors import executor_for
from komo_ros.cli.tuning import TUNING
from komo_ros.common.errors import InvalidInput, optional, unknown
from komo_ros.files.problems import ProblemFile, load_config, load_problems
from komo_ros.files.results import finished_results, result_line
from komo_ros.planning.base.parameters import Parameters, parse_assignments
from komo_ros.planning.base.request import Request, Result, failed
from komo_ros.planning.batch import plan_batch
from komo_ros.planning.planner import Planner
from komo_ros.view.browser import show
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.plot import plot, require_format


def summary(result: Result) -> str:
    """Return a result's status, time and message."""
    return f"{result.status.name} in {1e3 * result.planning_time:.1f} ms: {result.message}"


class ResultViewer:
    """Serves `--plot` and `--view`. It refuses a missing extra or a bad file name before any planning is done."""

    def __init__(self, plot_file: Path | None, view: bool) -> None:
        if plot_file is not None:
            require_format(plot_file)
            if not plot_file.parent.is_dir():
                raise InvalidInput(f"the folder of {plot_file} does not exist")
        if view:
            optional("viser", "view")
        self._plot_file, self._view = plot_file, view
        self._suffixes: set[str] = set()
        self._displayed: dict[str, DisplayedResult] = {}

    def add(self, name: str, planner: Planner, request: Request, result: Result) -> None:
        """Plot a result now, and keep it for the browser."""
        displayed, path = DisplayedResult(planner, request, result), self._plot_file
        if path is not None:
            safe = re.sub(r"[^\w.-]", "_", name)[:100].encode()[:200].decode(errors="ignore")  # of 255 bytes
            suffix = f"-{safe}" if self._suffixes else ""
            while suffix in self._suffixes:
                suffix += f"-{len(self._suffixes)}"
            plot(displayed, name, path.with_stem(path.stem + suffix))
            self._suffixes.add(suffix)
        if self._view and len(self._displayed) < TUNING.most_viewed:
            self._displayed[name] = displayed

    def show(self) -> None:
        """Serve the browser view, if it was asked for, until Ctrl-C."""
        if self._displayed:
            show(self._displayed)


class _BatchRun:
    """Feeds requests to the planner, and writes each result as it comes."""

    def __init__(
        self, problems: ProblemFile, planner: Planner, out: BinaryIO, viewer: ResultViewer, total: int
    ) -> None:
        self._problems, self._planner, self._out, self._viewer, self._total = problems, planner, out, viewer, total
        self._waiting: dict[int, tuple[int, Request, float]] = {}
        self._printed = set(problems.robot.warnings)  # those were logged as the robot was read
        self.written = self.solved = 0

    def _requests(self, indices: list[int]) -> Iterator[Request]:
        parameters, number = self._planner.parameters, 0
        for index in indices:
            began = time.perf_counter()
            try:
                request = self._problems.request(index)
                if overridden := [name for name in request.parameters if parameters.source(name) == "--set"]:
                    kept = {name: value for name, value in request.parameters.items() if name not in overridden}
                    request = replace(request, parameters=kept)
            except InvalidInput as error:
                self._write(
                    index, replace(failed(error), parameters=parameters, planning_time=time.perf_counter() - began)
                )
                continue
            self._waiting[number], number = (index, request, time.perf_counter() - began), number + 1
            yield request

    def _write(self, index: int, result: Result) -> None:
        name = self._problems.ids[index]
        self._out.write(result_line(name, result).encode())
        self._out.flush()
        self.written, self.solved = self.written + 1, self.solved + result.success
        print(f"[{self.written}/{self._total}] {name}: {summary(result)}", file=sys.stderr)
        for warning in result.warnings:
            if warning not in self._printed:
                self._printed.add(warning)
                print(f"komo: warning for {name}: {warning}", file=sys.stderr)

    def solve(self, indices: list[int], executor: Executor | None, in_flight: int) -> None:
        """Solve these problems. A result's time includes reading its request and scene from the file's data."""
        for number, result in plan_batch(self._planner, self._requests(indices), executor, in_flight=in_flight):
            index, request, reading_time = self._waiting.pop(number)
            self._write(index, replace(result, planning_time=result.planning_time + reading_time))
            self._viewer.add(str(self._problems.ids[index]), self._planner, request, result)


def _chosen(problems: ProblemFile, only: list[str]) -> list[int]:
    names = [str(name) for name in problems.ids]
    for name in only:
        if name not in names:
            raise InvalidInput(unknown("problem", name, names))
    return [index for index, name in enumerate(names) if not only or name in only]


def _earlier_results(flags: argparse.Namespace, chosen: set[str | int]) -> dict[str | int, bool]:
    if flags.out is None:
        if flags.resume:
            raise InvalidInput("--resume needs --out")
        return {}
    if flags.out.exists() and any(path is not None and flags.out.samefile(path) for path in (flags.file, flags.config)):
        raise InvalidInput(f"--out would overwrite the input file {flags.out}")
    return finished_results(flags.out, chosen) if flags.resume and flags.out.exists() else {}


def _opened(path: Path | None, append: bool) -> contextlib.AbstractContextManager[BinaryIO]:
    if path is None:
        return contextlib.nullcontext(sys.stdout.buffer)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.open("ab" if append else "wb")


def run(flags: argparse.Namespace) -> int:
    """Return 0 if every problem is solved, in this run or the one resumed."""
    viewer, assigned = ResultViewer(flags.plot, flags.view), parse_assignments(flags.set)
    parameters = (load_config(flags.config) if flags.config else Parameters()).updated(assigned, "--set")
    problems = load_problems(flags.file)
    planner = Planner(
        problems.robot, problems.group, parameters.updated(problems.parameters, "file").updated(assigned, "--set")
    )
    chosen = _chosen(problems, flags.only)
    earlier = _earlier_results(flags, {problems.ids[index] for index in chosen})
    left = [index for index in chosen if problems.ids[index] not in earlier]
    gc.freeze()  # or a collection would now and then walk the whole file in the middle of a plan
    with executor_for(flags.jobs, flags.scheduler) as (executor, in_flight), _opened(flags.out, flags.resume) as out:
        batch = _BatchRun(problems, planner, out, viewer, len(left))
        batch.solve(left, executor, in_flight)
    solved = batch.solved + sum(earlier.get(problems.ids[index], False) for index in chosen)
    print(f"{solved} of {len(chosen)} solved", file=sys.stderr)
    viewer.show()
    return int(solved < len(chosen))
