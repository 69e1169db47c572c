"""`komo reach`: which poses of a problem file the robot reaches, and where its base should stand."""

import argparse
import dataclasses
import itertools
import json
import math
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from komo_ros.cli.plan import chosen_problems, request_of, require_picture
from komo_ros.cli.tuning import TUNING
from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, KomoError, Status
from komo_ros.files.problems import load_problems
from komo_ros.files.scenes import FORMAT_VERSION
from komo_ros.planning.base.parameters import Parameters, parse_assignments
from komo_ros.planning.base.request import PoseGoal
from komo_ros.planning.planner import Planner
from komo_ros.planning.reach import BasePose, BaseRating, ReachedPoses, ReachProblem, rank_bases
from komo_ros.view.reach_plot import FAILURES, plot_reach

_USED = ("frame", "pose", "align_axes", "relative_to", "any_of", "through", "scores")  # of a goal's fields


def _values(span: Sequence[float] | None, flag: str) -> list[float]:
    if span is None:
        return [0.0]
    first, last, step = (checks.number(value, flag) for value in span)
    if last < first or step <= 0:
        raise InvalidInput(f"{flag} takes FIRST LAST STEP, which must rise, not {first:g} {last:g} {step:g}")
    if flag == "--yaw" and last - first > 2 * math.pi + 0.01:
        raise InvalidInput(f"--yaw is in radians, and {first:g} to {last:g} is more than a full turn")
    steps = min((last - first) / step + 1e-6, sys.maxsize)
    sizes.require_at_most(int(steps) + 1, TUNING.most_bases, f"values of {flag}")
    return [round(first + i * step, 9) + 0.0 for i in range(int(steps) + 1)]


def _bases(flags: argparse.Namespace) -> list[BasePose]:
    axes = [_values(getattr(flags, name), f"--{name}") for name in BasePose._fields]
    sizes.require_at_most(math.prod(map(len, axes)), TUNING.most_bases, "base poses")
    return list(itertools.starmap(BasePose, itertools.product(*axes)))


def _load(flags: argparse.Namespace) -> tuple[Planner, dict[str | int, ReachProblem]]:
    file, assigned, problems = load_problems(flags.file), parse_assignments(flags.set), {}
    parameters = Parameters().updated(file.parameters, "file").updated(assigned, "--set")
    planner = Planner(file.robot, file.group, parameters)
    for index in chosen_problems(file, flags.only):
        try:
            problems[file.ids[index]] = problem = ReachProblem(planner, request_of(file, index, parameters))
            problem.solve(BasePose())  # so that a refusal comes early, and names its problem
        except KomoError as error:
            raise InvalidInput(f"problem '{file.ids[index]}': {error}") from None
    if not problems:
        raise InvalidInput(f"{flags.file} has no problem")
    return planner, problems


def _unchecked(problem: ReachProblem) -> Iterator[str]:
    """Yield a warning if a problem asks for more than poses."""
    plain = PoseGoal(problem.goal.frame)
    names = [field.name for field in dataclasses.fields(plain) if field.name not in _USED]
    given = [name for name in names if getattr(problem.goal, name) != getattr(plain, name)]
    if given := given + ["tasks"] * bool(problem.request.tasks):
        yield f"only the poses are checked, and not: {', '.join(given)}"


def _pose_entries(name: str | int, reached: ReachedPoses) -> Iterator[dict[str, Any]]:
    found = reached.found
    for index, (status, q, margins) in enumerate(zip(found.statuses, found.positions, reached.margins, strict=True)):
        state = {"state": q.tolist(), "limit_margin": margins[0], "singularity_margin": margins[1]}
        yield {"problem": name, "index": index, "status": Status(status).name} | (
            state if found.solved[index] else dict.fromkeys(state)
        )


def _summary(best: BaseRating, reached: Sequence[ReachedPoses], bases: int) -> str:
    where = "x {:g}, y {:g}, z {:g}, yaw {:g}".format(*best.base)
    if best.contact:
        return f"the base hits the scene{' everywhere' * (bases > 1)}: at {where}, {best.contact}"
    counts = Counter(np.concatenate([each.found.statuses for each in reached]).tolist())
    causes = "".join(f", {counts[status]:,} {words}" for status, words in FAILURES.items() if counts[status])
    place = f"the best of {bases:,} base poses" if bases > 1 else "the base pose"
    return f"from {place}, {where}: {best.reached:,} of {sum(counts.values()):,} poses reached{causes}"


def run_reach(flags: argparse.Namespace) -> int:
    """Write the report. Return 0 if one base pose reaches every pose."""
    bases = _bases(flags)
    if flags.plot is not None:
        require_picture(flags.plot)
    if flags.out is not None:
        if flags.out.exists() and flags.out.samefile(flags.file):
            raise InvalidInput(f"--out would overwrite the input file {flags.out}")
        flags.out.parent.mkdir(parents=True, exist_ok=True)
    planner, named = _load(flags)
    ratings = rank_bases(problems := list(named.values()), bases)
    best = ratings[0]
    reached = [problem.most_comfortable(best.base) for problem in problems]
    warnings, poses = dict[str, None](), list[dict[str, Any]]()
    for (name, problem), own in zip(named.items(), reached, strict=True):
        warnings |= dict.fromkeys([*_unchecked(problem), *own.found.warnings])
        poses += () if best.contact else _pose_entries(name, own)
    entries = [r.base._asdict() | {"reached": r.reached, "margin": r.margin, "contact": r.contact} for r in ratings]
    summary, count = _summary(best, reached, len(bases)), sum(len(problem.poses) for problem in problems)
    report = {"version": FORMAT_VERSION, "message": summary, "warnings": list(warnings), "pose_count": count}
    report |= {"best": None if best.contact else entries[0], "joint_names": planner.joint_names}
    text = json.dumps(report | {"poses": poses, "bases": entries})
    flags.out.write_text(f"{text}\n") if flags.out else print(text)
    for warning in (warning for warning in warnings if warning not in planner.robot.warnings):
        print(f"komo: warning: {warning}", file=sys.stderr)
    print(summary, file=sys.stderr)
    if flags.plot is not None:
        plot_reach(problems, reached, ratings, f"{flags.file.name}: {summary}", flags.plot)
    return int(best.reached < count)
