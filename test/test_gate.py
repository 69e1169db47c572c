"""The share of benchmarks/gate.py that CI runs, and that the gate closes when it should. No test here judges time."""

import importlib
import json
from dataclasses import replace

import pytest

import komo_ros as komo

from support import needs

needs("pinocchio"), needs("coal")
gate, scoring = map(importlib.import_module, ("gate", "scoring"))

FEW = ["--kinds", "joint_cubby", "resting", "--robots", "demo", "--count", "1", "--deadline", "120"]
OUTCOMES = [
    scoring.Outcome(f"{kind}-{number}", True, "", 0.01, 2.0, 10, "")
    for kind in ("carry", "upright", "resting")
    for number in range(9)
]


def test_no_false_success_no_fewer_solved_and_the_recorded_durations_and_work():
    found = list(scoring.departures(scoring.run_ci_share(), json.loads(scoring.FIGURES_FILE.read_text())))
    assert not found, "\n".join(
        [*found, "if a change of the figures is meant: ./run python benchmarks/gate.py --record"]
    )


@pytest.mark.parametrize(
    ("count", "changes", "words"),
    [
        (9, {"time": 100.0, "duration": 2.18, "digest": "another"}, None),
        (2, {"duration": 3.5, "iterations": 18}, None),
        (1, {"complaint": "it touches"}, "carry-0 is a false success: it touches"),
        (1, {"success": False, "complaint": "why"}, "carry: 8 are valid, and 9 were (carry-0: why)"),
        (9, {"success": False}, "carry: 0 are valid"),
        (9, {"duration": 2.22}, "carry: the duration is 1.11 times"),
        (9, {"iterations": 8}, "carry: the count of iterations is 0.80 times"),
        (4, {"iterations": 30}, "all: the count of iterations is 1.18 times"),
        (1, {"id": "carry-9"}, "not both run and recorded: carry-0, carry-9"),
    ],
)
def test_what_counts_as_a_departure_from_the_record(count, changes, words):
    outcomes = [replace(outcome, **changes) for outcome in OUTCOMES[:count]] + OUTCOMES[count:]
    found = list(scoring.departures(outcomes, scoring.figures(OUTCOMES)))
    assert words in found[0] if words else not found


def test_a_planner_that_takes_no_notice_of_obstacles_fails(monkeypatch, capsys):
    plan = komo.Planner.plan
    monkeypatch.setattr(komo.Planner, "plan", lambda self, request: plan(self, replace(request, scene=komo.Scene())))
    assert gate.main([*FEW, "--kinds", "joint_clutter"]) == 1
    printed = capsys.readouterr().out
    assert "| joint_clutter | 0 of 1 | 1 |" in printed and "FALSE SUCCESS joint_clutter-0" in printed


def test_digests_repeat_and_show_the_slightest_change(tmp_path, monkeypatch, capsys):
    stored, plan = str(tmp_path / "digests.json"), komo.Planner.plan
    assert gate.main([*FEW, "--write-digests", stored]) == gate.main([*FEW, "--compare-digests", stored]) == 0

    def slower(self, request):
        result = plan(self, request)
        return replace(result, trajectory=replace(result.trajectory, times=result.trajectory.times * (1 + 1e-15)))

    monkeypatch.setattr(komo.Planner, "plan", slower)
    assert gate.main([*FEW, "--compare-digests", stored]) == 1
    printed = capsys.readouterr().out
    assert "0 of 2 results are as stored" in printed and "FALSE" not in printed


def test_problems_are_written_for_any_arm_and_depend_on_the_seed_alone(tmp_path):
    def written(*flags):
        urdf = str(komo.DEMO_FILE.with_name("demo_arm.urdf"))
        assert gate.main(["--write-problems", str(tmp_path), "--urdf", urdf, "--kinds", "pose_cage", *flags]) == 0
        file = komo.load_problems(tmp_path / "custom.json")
        return [file.request(index).goal for index in range(len(file.ids))]

    first, second = written("--count", "2")
    assert [first] == written("--count", "1") != written("--count", "1", "--seed", "1") and first != second
