"""`komo reach`. Its commands run in this process, since a new one for each would take seconds."""

import json

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.cli.main import _parser
from komo_ros.cli.reach import run_reach
from komo_ros.planning.reach import margins

from support import LEFT, ROOT, needs, problem_file
from support.command import komo as run_komo
from support.command import reach as problem
from support.urdf import joint, link, robot

SAMPLE = ROOT / "examples/machine_tending.yaml"


@pytest.fixture
def reach(capsys):
    def run(*flags, status):
        assert run_reach(_parser().parse_args(["reach", *map(str, flags)])) == status
        return json.loads(capsys.readouterr().out)

    return run


def test_the_command_says_which_poses_are_reached_from_where_the_robot_stands(planner):
    done = run_komo("reach", SAMPLE, status=1)
    poses = json.loads(done.stdout)["poses"]
    request = komo.load_problems(SAMPLE).request(0)
    goals = [komo.PoseGoal("tool", pose) for pose in request.goal.any_of]
    singly = [planner.inverse_kinematics(komo.Request(request.start, goal, scene=request.scene)) for goal in goals]
    assert [pose["status"] for pose in poses] == [result.status.name for result in singly]
    assert [pose["index"] for pose in poses if not pose["state"]] == [3, 5]
    assert "6 of 8 poses reached, 2 out of reach" in done.stderr


def test_from_the_best_base_pose_every_state_is_free_and_at_its_pose(reach, planner, tmp_path):
    needs("matplotlib")
    grid = "--x", 0.1, 0.4, 0.15, "--y", -0.5, 0.1, 0.2, "--z", 0, 0.05, 0.05, "--yaw", 0.5, 0.5, 1
    report, request = (
        reach(SAMPLE, *grid, "--plot", tmp_path / "a.svg", status=0),
        komo.load_problems(SAMPLE).request(0),
    )
    best, bases = report["best"], report["bases"]
    assert len(bases) == 24 and best == bases[0] and best["reached"] == report["pose_count"] == 8
    tied = [base["margin"] for base in bases if base["reached"] == 8]
    assert len(tied) > 1 and tied == sorted(tied, reverse=True) and tied[0] > tied[-1]
    assert best["margin"] == min(pose["limit_margin"] * pose["singularity_margin"] for pose in report["poses"])
    assert {base["y"] for base in bases if base["contact"]} == {-0.5} and bases[-1]["contact"] == ["base", "conveyor"]
    assert "the base hits the scene" in (tmp_path / "a.svg").read_text()

    mount = joint("mount", "cell", "base", "fixed", [best[name] for name in "xyz"], rpy=(0, 0, best["yaw"]))
    urdf = komo.DEMO_FILE.with_name("demo_arm.urdf").read_text().replace("</robot>", f"{link('cell')}{mount}</robot>")
    mounted = komo.Planner(komo.load_robot(urdf, komo.DEMO_FILE.with_name("demo_arm.srdf")), "arm")
    for pose, wanted in zip(report["poses"], request.goal.any_of, strict=True):
        assert mounted.check_state(pose["state"], request.scene).success
        assert mounted.kinematics.transform("tool", pose["state"]) == pytest.approx(wanted.matrix, abs=5e-4)


def test_a_base_that_is_sunk_in_the_table_does_not_count(reach):
    assert reach(SAMPLE, "--z", -0.002, -0.002, 1, status=1)["best"]["reached"] == 6  # it stands 1 mm deep
    report = reach(SAMPLE, "--z", -0.01, -0.01, 1, status=1)
    assert report["best"] is None and report["poses"] == [] and "'base' touches 'table'" in report["message"]


def test_all_problems_count_each_in_its_own_scene(reach, tmp_path):
    in_wall = {"frame": "tool", "relative_to": "wall", "approach": {"direction": [0, 0, 1], "distance": 0.1}}
    path = problem_file(tmp_path, problem("a"), problem("$b^", goal=in_wall))
    report = reach(path, status=1)
    assert [(p["problem"], p["status"]) for p in report["poses"]] == [("a", "SUCCESS"), ("$b^", "GOAL_IN_COLLISION")]
    assert report["warnings"] == ["only the poses are checked, and not: approach"]
    assert reach(path, "--only", "a", status=0)["pose_count"] == 1


def test_margins_fall_to_zero_at_a_limit_and_at_a_singularity():
    joints = joint("a", "base", "upper"), joint("b", "upper", "fore", xyz=(1, 0, 0), span=(-2, 2))
    tip = joint("c", "fore", "tip", "fixed", (1, 0, 0))
    world = komo.Planner(komo.load_robot(robot(*map(link, ("base", "upper", "fore", "tip")), *joints, tip))).world()
    found = margins(world, "tip", 0, np.array([[0, 0], [3, 1], [0, np.pi / 2]]))
    assert found[:, 0] == pytest.approx([1, 0, 1 - np.pi / 4])
    assert found[[0, 2], 1] == pytest.approx([0, (3 - 5**0.5) / 2])


@pytest.mark.parametrize(
    "changes, flags, words",
    [
        ({}, ["--x", 1, 0, 0.1], "must rise"),
        ({}, ["--x", 0, 1, 0], "must rise"),
        ({}, ["--x", 0, "nan", 1], "--x must be a number"),
        ({}, ["--x", 0, 1, 1e-320], "too many values of --x"),
        ({}, ["--x", 0, 1, 0.001, "--y", 0, 1, 0.001], "too many base poses"),
        ({}, ["--yaw", 0, 270, 90], "radians"),
        ({}, ["--plot", "a.txt"], "picture format"),
        ({"goal": {"joints": LEFT.tolist()}}, [], "problem 'a': reach needs a pose goal"),
        ({"goal": {"frame": "tol", "position": [0, 0, 0]}}, [], "problem 'a': unknown frame"),
    ],
)
def test_bad_input_is_refused(reach, tmp_path, changes, flags, words):
    with pytest.raises(komo.InvalidInput, match=words):
        reach(problem_file(tmp_path, problem("a", **changes)), *flags, status=2)
