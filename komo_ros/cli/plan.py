"""The commands that plan: `komo plan`, in one process or many, and `komo demo`."""

import argparse
import contextlib
import functools
import gc
import itertools
import multiprocessing
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from komo_ros.cli.main import end_with_parent
from komo_ros.cli.tuning import TUNING
from komo_ros.common import checks
from komo_ros.common.errors import InvalidInput, optional, unknown
from komo_ros.files.demo import DEMO_FILE
from komo_ros.files.problems import ProblemFile, load_config, load_problems
from komo_ros.files.results import finished_results, result_line
from komo_ros.planning.base.parameters import Parameters, parse_assignments
from komo_ros.planning.base.request import Request, Result, failed
from komo_ros.planning.batch import plan_batch
from komo_ros.planning.planner import Planner
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.plot import pace_words, plot, require_format
from komo_ros.view.problems import ListedProblem, ProblemList

_MOST_JOBS = 1024


class _RestartingPool(Executor):
    """A process pool that starts anew when a worker dies, and whose workers leave Ctrl-C to their parent."""

    def __init__(self, count: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._new_pool = functools.partial(ProcessPoolExecutor, count, context, end_with_parent)
        self._pool = self._new_pool()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # a worker that starts now inherits this
        try:
            return self._pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            self._pool = self._new_pool()
            return self._pool.submit(fn, *args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool.shutdown(wait, cancel_futures=cancel_futures)


@contextlib.contextmanager
def executor_for(jobs: int, scheduler: str | None) -> Iterator[tuple[Executor | None, int]]:
    """Give the executor that the flags ask for, if any, and how many requests keep it busy."""
    if scheduler:
        distributed = optional("distributed", "dask")
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InvalidInput(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client.get_executor(pure=False), TUNING.requests_per_worker * max(sum(client.nthreads().values()), 16)
    elif checks.integer(jobs, "--jobs", 1, _MOST_JOBS) > 1:
        with _RestartingPool(jobs) as pool:
            yield pool, TUNING.requests_per_worker * jobs
    else:
        yield None, 1


def _summary(result: Result) -> str:
    """Return a result's status, time and message."""
    return f"{result.status.name} in {1e3 * result.planning_time:.1f} ms: {result.message}"


def require_picture(path: Path) -> None:
    """Refuse a `--plot` that could not be written."""
    require_format(path)
    if not path.parent.is_dir():
        raise InvalidInput(f"the folder of {path} does not exist")


class ResultViewer:
    """Serves `--plot` and `--view`. It refuses a missing extra or a bad file name before any planning is done."""

    def __init__(self, plot_file: Path | None, view: bool) -> None:
        if plot_file is not None:
            require_picture(plot_file)
        if view:
            optional("viser", "view")
        self._plot_file = plot_file
        self._suffixes: set[str] = set()
        self.listed = ProblemList(TUNING.most_viewed if view else 0)

    def add(self, name: str, planner: Planner, request: Request | None, result: Result, place: int = 0) -> None:
        """Plot a result now, and keep it for the browser's list. A problem that could not be read has no request."""
        if (path := self._plot_file) is not None and request is not None:
            safe = re.sub(r"[^\w.-]", "_", name)[:100].encode()[:200].decode(errors="ignore")  # of 255 bytes
            suffix = f"-{safe}" if self._suffixes else ""
            while suffix in self._suffixes:
                suffix += f"-{len(self._suffixes)}"
            plot(DisplayedResult(planner, request, result), name, path.with_stem(path.stem + suffix))
            self._suffixes.add(suffix)
        self.listed.add(ListedProblem(name, planner, request, result), place)

    def show(self, about: str = "") -> None:
        """Serve the browser view, if it was asked for, until Ctrl-C."""
        if self.listed.by_label():
            from komo_ros.view.browser import show  # slow to import

            show(self.listed, about)


def chosen_problems(problems: ProblemFile, only: list[str]) -> list[int]:
    """Return the indices of the problems that `--only` names, or of all."""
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


def request_of(problems: ProblemFile, index: int, parameters: Parameters) -> Request:
    """Return a problem's request, less the parameters that `--set` overrides."""
    request = problems.request(index)
    kept = {name: value for name, value in request.parameters.items() if parameters.source(name) != "--set"}
    return request if len(kept) == len(request.parameters) else replace(request, parameters=kept)


def run_plan(flags: argparse.Namespace) -> int:
    """Write each result as it comes. Return 0 if every problem is solved, in this run or the one resumed."""
    viewer, assigned = ResultViewer(flags.plot, flags.view), parse_assignments(flags.set)
    parameters = (load_config(flags.config) if flags.config else Parameters()).updated(assigned, "--set")
    problems = load_problems(flags.file)
    parameters = parameters.updated(problems.parameters, "file").updated(assigned, "--set")
    planner, chosen = Planner(problems.robot, problems.group, parameters), chosen_problems(problems, flags.only)
    earlier = _earlier_results(flags, {problems.ids[index] for index in chosen})
    left = [index for index in chosen if problems.ids[index] not in earlier]
    successes: dict[str | int, bool] = {}
    printed = set(problems.robot.warnings)  # those were logged as the robot was read
    sent: dict[int, tuple[int, Request, float]] = {}  # by number: each one's index, and the time that reading took

    def write(index: int, request: Request | None, result: Result) -> None:
        name = problems.ids[index]
        out.write(result_line(name, result).encode())
        out.flush()
        successes[name] = result.success
        print(
            f"[{len(successes)}/{len(left)}] {name}: {'; '.join([_summary(result), *pace_words(result)])}",
            file=sys.stderr,
        )
        for warning in result.warnings:
            if warning not in printed:
                printed.add(warning)
                print(f"komo: warning for {name}: {warning}", file=sys.stderr)
        viewer.add(str(name), planner, request, result, index)

    def requests() -> Iterator[Request]:
        numbers = itertools.count()
        for index in left:
            began = time.perf_counter()
            try:
                request = request_of(problems, index, parameters)
            except InvalidInput as error:
                result = replace(failed(error), parameters=parameters, planning_time=time.perf_counter() - began)
                write(index, None, result)
                continue
            sent[next(numbers)] = index, request, time.perf_counter() - began
            yield request

    gc.freeze()  # or a collection would now and then walk the whole file in the middle of a plan
    with executor_for(flags.jobs, flags.scheduler) as (executor, in_flight), _opened(flags.out, flags.resume) as out:
        for number, result in plan_batch(planner, requests(), executor, in_flight=in_flight):
            index, request, reading_time = sent.pop(number)
            write(index, request, replace(result, planning_time=result.planning_time + reading_time))
    resumed = [earlier[problems.ids[index]] for index in chosen if problems.ids[index] in earlier]
    for success in resumed:
        viewer.listed.count(success)
    solved = sum(successes.values()) + sum(resumed)
    print(f"{solved} of {len(chosen)} solved", file=sys.stderr)
    viewer.show()
    return int(solved < len(chosen))


def run_demo(flags: argparse.Namespace) -> int:
    """Plan, and print the outcome and the cost report."""
    viewer, problems = ResultViewer(flags.plot, flags.view), load_problems(DEMO_FILE)
    planner, request = Planner(problems.robot, problems.group), problems.request(0)
    result = planner.plan(request)
    print(f"{_summary(result)}\n\n{result.report}", flush=True)
    viewer.add(str(problems.ids[0]), planner, request, result)
    viewer.show("The demo arm reaches round a pillar and into a shelf.")
    return int(not result.success)
