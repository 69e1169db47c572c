"""Plan problem files, have the referee judge the results, and sum them up for each kind of problem."""

import hashlib
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import komo_ros as komo

from problems import KINDS, described, write_problems
from referee import Referee

FIGURES_FILE = Path(__file__).with_name("gate_figures.json")
DEADLINE = 120.0  # seconds; so long that the machine's load changes no outcome
CI_COUNT, CI_ROBOTS = 12, ("demo", "panda", "ur5", "two_arms", "demo_on_wall", "demo_welder")
TOLERANCE = 0.1  # share by which a duration or a count of iterations may differ from its record


@dataclass(frozen=True)
class Outcome:
    id: str
    success: bool  # as the planner claims
    complaint: str  # the planner's message on a failure, the referee's on a false success, and else empty
    time: float  # seconds of planning
    duration: float  # seconds of motion
    iterations: int  # of the optimizer, and at least one
    digest: str  # of the trajectories, bit for bit

    @property
    def kind(self):
        return self.id.rpartition("-")[0]

    @property
    def valid(self):
        return self.success and not self.complaint

    @property
    def false(self):
        return self.success and not self.valid


def outcome_of(name, referee, request, result):
    parts = [part for part in result.segments or [result] if part.trajectory]
    digest = hashlib.sha256(result.status.name.encode())
    for trajectory in (part.trajectory for part in parts):
        digest.update(" ".join(trajectory.joint_names).encode())
        for values in (trajectory.times, trajectory.positions, trajectory.velocities, trajectory.accelerations):
            digest.update((values + 0.0).tobytes())  # the sum makes the two zeros one
    complaint = f"{result.status.name}: {result.message}"
    if result.success:
        complaint = "; ".join(violation.text for violation in referee.judge(request, result).violations)
    duration = sum(part.trajectory.duration for part in parts)
    iterations = max(sum(len(part.trace) for part in parts), 1)
    return Outcome(name, result.success, complaint, result.planning_time, duration, iterations, digest.hexdigest()[:16])


def run_file(path, parameters):
    """Yield the outcome of each problem of a file that `write_problems` wrote."""
    file, entry = komo.load_problems(path), json.loads(path.read_text())["robot"]
    planner = komo.Planner(file.robot, file.group, parameters)
    referee = Referee(described(entry), planner.joint_names, parameters)
    for index, name in enumerate(file.ids):
        request = file.request(index)
        yield outcome_of(name, referee, request, planner.plan(request))


def run_ci_share():
    with tempfile.TemporaryDirectory() as folder:
        paths = write_problems(Path(folder), KINDS, CI_COUNT, robots=CI_ROBOTS)
        return [outcome for path in paths for outcome in run_file(path, {"deadline": DEADLINE})]


def by_kind(outcomes):
    """Return the outcomes of each kind that has any, and last all of them."""
    groups = {kind: [outcome for outcome in outcomes if outcome.kind == kind] for kind in KINDS}
    return {kind: own for kind, own in groups.items() if own} | {"all": outcomes}


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values)))) if len(values) else np.nan


def figures(outcomes):
    """Return, by id, what does not depend on the machine's speed: the duration and the iterations, or None."""
    return {each.id: [round(each.duration, 3), each.iterations] if each.valid else None for each in outcomes}


def record(outcomes):
    lines = [f"  {json.dumps(name)}: {json.dumps(values)}" for name, values in figures(outcomes).items()]
    FIGURES_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def departures(outcomes, recorded):
    """Yield a sentence for each way in which the outcomes fail the gate, given recorded `figures`.

    Another processor's rounding can double a single plan's duration. So a kind, which has few problems, is judged by
    the median of their ratios to the record, and only all problems together by the mean.
    """
    yield from (f"{outcome.id} is a false success: {outcome.complaint}" for outcome in outcomes if outcome.false)
    now = figures(outcomes)
    if unmatched := now.keys() ^ recorded.keys():
        yield f"these were not both run and recorded: {', '.join(sorted(unmatched))}"
        return
    for kind, own in by_kind(outcomes).items():
        valid, valid_before = (sum(bool(table[each.id]) for each in own) for table in (now, recorded))
        if valid < valid_before:
            failures = "; ".join(f"{each.id}: {each.complaint}" for each in own if not each.valid)
            yield f"{kind}: {valid} are valid, and {valid_before} were ({failures})"
        ratios = [np.divide(now[each.id], recorded[each.id]) for each in own if each.valid and recorded[each.id]]
        for name, values in zip(("duration", "count of iterations"), np.reshape(ratios, (-1, 2)).T, strict=True):
            if len(values) and abs((ratio := (geometric_mean if kind == "all" else np.median)(values)) - 1) > TOLERANCE:
                yield f"{kind}: the {name} is {ratio:.2f} times the recorded one"
