"""The keys of loads and production cycles in problem, scene and result files."""

import copy
import functools
import json
import operator
import shutil

import pytest

import komo_ros as komo
from komo_ros.common.text import read_document
from komo_ros.files.results import finished_results

from support import ROOT, command

SAMPLES = ROOT / "test/formats/1-loads"


def test_the_stored_files_are_read_whole():
    problems = komo.load_problems(SAMPLES / "problems.yaml")
    carry, seam, cycle = map(problems.request, range(3))
    assert problems.robot.gravity_direction == pytest.approx((0, -0.0995, -0.995), abs=1e-4)
    assert (carry.joint_ranges, carry.scene.link_padding) == ({"x": (-0.5, 0.5)}, {"body": 0.02})
    assert (carry.goal.scores, carry.goal.approach.speed, carry.goal.posture) == ((0, 1.5), 0.2, {"turn": 0})
    assert (carry.goal.max_tilt, carry.goal.tool_acceleration) == (0.1, 1.9)
    assert (seam.goal.workpiece, seam.goal.min_tool_speed) == ("plate", 0.1)
    vacuum, _, wait, passed, ranged, _, door, *_ = cycle.sequence
    assert (vacuum, wait, door) == (komo.Call("/vacuum", True), komo.Wait(0.5), komo.Call("/door"))
    assert (passed.group, passed.stop, passed.parameters) == (None, False, {"position_tolerance": 0.05})
    assert (ranged.stop, ranged.joint_ranges, ranged.tasks[0].target) == (True, {"y": (0, 0.5)}, 0.5)
    scene = komo.load_scene(SAMPLES / "scene.yaml")
    assert [(each.mass, each.center_of_mass) for each in scene.obstacles] == [(12.5, (0.01, 0, 0)), (3, None)]
    assert scene.link_padding == {"body": 0.02}


def test_komo_plan_writes_the_keys_of_the_stored_results(tmp_path):
    told = command.komo("plan", SAMPLES / "problems.yaml", "--out", tmp_path / "a.jsonl").stderr
    assert "the pace is set by the effort limit of 'y'; peak efforts: 'x' " in told
    for path in (tmp_path / "a.jsonl", SAMPLES / "results.jsonl"):
        carry, cycle, seam = sorted(command.lines_of(path), key=lambda record: record["id"])
        assert (carry["limited_by"], carry["chosen"], carry["through_times"]) == (["effort", "y"], 1, [])
        assert 0.8 < carry["effort_shares"]["y"] <= 0.9 and seam["effort_shares"] == {}
        assert seam["limited_by"] == ["tool_speed", "body"]
        assert seam["through_times"] == pytest.approx([0.61 / 0.2], abs=0.3)
        first, second, last = cycle["segments"]
        assert [each["parameters"] for each in (first, second, last)] == [
            {"position_tolerance": 0.05},
            {},
            {"velocity_scaling": 0.5},
        ]
        assert cycle["effort_shares"]["y"] == max(each["effort_shares"]["y"] for each in (first, second))
        assert (last["effort_shares"], len(last["through_times"]), first["limited_by"][0]) == ({}, 1, "effort")
    assert finished_results(shutil.copy(path, tmp_path / "b.jsonl")) == {"carry": True, "seam": True, "cycle": True}


NUMBER, NAMED = ["1", True, [1], {"a": 1}, float("nan")], ["x", 0, False, [], [1], {"x": None}, {"x": "1"}]


@pytest.mark.parametrize(
    ("place", "values", "words"),
    [
        ("0 obstacles 0 mass", [None, -1, *NUMBER], "mass of 'crate'"),
        ("0 obstacles 0 center_of_mass", [0, [0, 0], "abc", [0, None, 0]], "center_of_mass"),
        ("0 link_padding", [{"body": -1}, *NAMED], "padding"),
        ("0 joint_ranges", [{"x": [1, 0]}, {"x": [0]}, *NAMED], "joint_ranges"),
        ("0 goal any_of 1 score", [None, *NUMBER], "score of pose 1"),
        ("0 goal any_of 0", [{"position": [0, 0, 0]}], "pose 0 of any_of lacks a score"),
        ("0 goal score", [1], "unknown key 'score'"),
        ("0 goal approach speed", [0, *NUMBER], "speed"),
        ("0 goal max_tilt", [0, *NUMBER], "max_tilt"),
        ("0 goal tool_acceleration", [-1, *NUMBER], "tool_acceleration"),
        ("0 goal posture", [None, *NAMED], "posture"),
        ("1 goal workpiece", ["", 1, ["plate"]], "workpiece"),
        ("1 goal min_tool_speed", [0, *NUMBER], "min_tool_speed"),
        ("1 goal through 0 score", [1], "unknown key 'score'"),
        ("2 sequence 0 call", [None, "/a", {}, {"service": None}, {"service": "a", "data": 1}], "step 0: .*call"),
        ("2 sequence 0 call value", [None, 1, "true"], "step 0: a call's value"),
        ("2 sequence 2 wait", [None, -1, 1e9, *NUMBER], "step 2: the seconds to wait"),
        ("2 sequence 2 stop", [False], "step 2: .*only a goal takes"),
        ("2 sequence 3 group", [None, "", 0], "step 3: a step's group"),
        ("2 sequence 3 stop", [None, 0, "false"], "step 3: a step's stop"),
        ("2 sequence 3 parameters", ["x", [1]], "step 3: .*parameters"),
        ("2 sequence 4 tasks", ["x", {}, [None], 0], "step 4: .*task"),
        ("2 sequence 4 joint_ranges", NAMED, "step 4: .*joint_ranges"),
    ],
    ids=lambda value: value.replace(" ", "-") if isinstance(value, str) and value[0].isdigit() else "",
)
def test_a_bad_value_is_refused_by_its_name(tmp_path, place, values, words):
    *above, key = (int(part) if part.isdigit() else part for part in place.split())
    stored, changed = read_document(SAMPLES / "problems.yaml")["problems"], []
    for number, value in enumerate(values):
        functools.reduce(operator.getitem, above, stored)[key] = value
        changed.append(copy.deepcopy(stored[above[0]]) | {"id": number})
    (path := tmp_path / "a.json").write_text(
        json.dumps({"robot": {"urdf": str(SAMPLES / "cell.urdf")}, "problems": changed})
    )
    problems = komo.load_problems(path)
    for number in problems.ids:
        with pytest.raises(komo.InvalidInput, match=words):
            problems.request(number)


@pytest.mark.parametrize("value", [None, "down", [0, 0], [0, 0, 0], [0, 0, "-1"]])
def test_a_bad_direction_of_gravity_is_refused(tmp_path, value):
    robot = {"urdf": str(SAMPLES / "cell.urdf"), "gravity_direction": value}
    (path := tmp_path / "a.json").write_text(json.dumps({"robot": robot, "problems": []}))
    with pytest.raises(komo.InvalidInput, match="gravity_direction"):
        komo.load_problems(path)
