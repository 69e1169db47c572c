"""The `komo` command, as its own process."""

import json
import re
import signal
import subprocess
import urllib.request
from pathlib import Path
from xml.etree import ElementTree

import pytest

from komo_ros.files.demo import DEMO_FILE, DEMO_ROBOT

from support import needs, problem_file, urdf
from support.command import KOMO, komo, lines_of, reach, started


def test_every_problem_gets_a_line_whatever_became_of_the_others(tmp_path):
    problems = problem_file(
        tmp_path, reach("typo", obstacle=[]), "junk", reach("good"), reach("far", goal={"joints": {"joint1": 9}})
    )
    done = komo("plan", problems, "--out", tmp_path / "new/out.jsonl", status=1)
    results = {result["id"]: result for result in lines_of(tmp_path / "new/out.jsonl")}
    statuses = {name: result["status"] for name, result in results.items()}
    assert statuses == {"typo": "INVALID_REQUEST", 1: "INVALID_REQUEST", "good": "SUCCESS", "far": "GOAL_OUT_OF_LIMITS"}
    assert all(
        r["success"] == bool(r["trajectory"]) and r["message"] and r["planning_time"] > 0 for r in results.values()
    )
    assert set(results["good"]["trajectory"]) == {"joint_names", "times", "positions", "velocities", "accelerations"}
    assert "[4/4]" in done.stderr and "1 of 4 solved" in done.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--set", "dedline=1"], "did you mean 'deadline'"),
        (["--only", "shelv"], "did you mean 'shelf'"),
        (["--plot", "a.doc"], "picture format"),
        (["--config", "lost.yaml"], "lost.yaml does not exist"),
    ],
)
def test_bad_flags_end_with_status_2_and_spare_earlier_results(tmp_path, flags, words):
    (tmp_path / "out.jsonl").write_text("precious")
    assert words in komo("plan", DEMO_FILE, "--out", tmp_path / "out.jsonl", *flags, status=2).stderr
    assert (tmp_path / "out.jsonl").read_text() == "precious"


def test_a_broken_robot_ends_with_status_2(tmp_path):
    (tmp_path / "a.urdf").write_text(urdf.robot(urdf.link("one"), urdf.link("other")))
    assert "other" in komo("plan", problem_file(tmp_path, robot={"urdf": "a.urdf"}), status=2).stderr


def test_sources_override_in_order_and_the_list_repeats_the_run(tmp_path):
    (config := tmp_path / "config.yaml").write_text("{deadline: 1e2, ramp_time: 0.1, steps: 20, seed: 1}")
    problems = problem_file(
        tmp_path, reach("a", parameters={"steps": 24, "seed": 3}), parameters={"ramp_time": 0.2, "steps": 22, "seed": 2}
    )
    first = json.loads(komo("plan", problems, "--config", config, "--set", "seed=4").stdout)
    assert first["parameter_sources"] == {
        "deadline": "config",
        "ramp_time": "file",
        "steps": "request",
        "seed": "--set",
    }
    assert [first["parameters"][name] for name in ("deadline", "ramp_time", "steps", "seed")] == [100, 0.2, 24, 4]
    config.write_text(json.dumps(first["parameters"]))
    assert (
        json.loads(komo("plan", problem_file(tmp_path, reach("a")), "--config", config).stdout)["trajectory"]
        == first["trajectory"]
    )


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_keeps_the_results_and_resume_finishes(tmp_path, jobs):
    problems, out = (
        problem_file(tmp_path, *map(reach, range(200)), parameters={"deadline": 120}),
        tmp_path / "out.jsonl",
    )
    with started([*KOMO, "plan", problems, "--out", out, "--jobs", jobs]) as process:
        next(line for line in process.stdout if line.startswith("[3/"))
        process.interrupt()
        assert process.wait(60) == 130 and "Traceback" not in process.stdout.read()
    kept = out.read_text()
    assert 3 <= len(lines_of(out)) < 200
    out.write_text(kept + '{"id": 199, "succ')
    komo("plan", problems, "--out", out, "--resume")
    assert out.read_text().startswith(kept) and sorted(result["id"] for result in lines_of(out)) == list(range(200))


def test_the_plot_has_every_panel(tmp_path):
    needs("matplotlib")
    assert "collision_margin" in komo("demo", "--plot", tmp_path / "a.svg").stdout
    picture = (tmp_path / "a.svg").read_text()
    assert ElementTree.fromstring(picture).tag.endswith("svg")
    for words in (
        "Cost by task",
        "smoothness",
        "Violation by task",
        "Convergence",
        "Clearance",
        "Velocity over its limit",
        "joint7",
    ):
        assert words in picture


def test_the_view_is_served_on_loopback_until_ctrl_c():
    needs("viser")
    with started([*KOMO, "plan", DEMO_FILE, "--view"]) as process:
        address = next(
            found[0]
            for line in process.stdout
            if (found := re.search(r"http://127\.0\.0\.1:\d+", line)) and "Open" in line
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address, timeout=60) as page:
            assert b"<html" in page.read().lower()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0 and "Traceback" not in process.stdout.read()


def test_check_describes_a_robot_and_its_doubts():
    whole = komo("check", DEMO_FILE).stdout
    for words in (
        "arm: joint1, joint2",
        "ready, aside",
        "left_finger, ",
        "-2.9",
        "gripper_mimic = 1 * gripper",
        "base/shoulder",
    ):
        assert words in whole
    doubts = komo("check", DEMO_ROBOT["urdf"]).stdout.partition("Suspicious")[2]
    assert (
        "no acceleration limit for joint1" in doubts and "no SRDF" in doubts and whole.endswith("Suspicious\n  none\n")
    )


@pytest.mark.parametrize("use", ["$(arg side)", "${xacro.arg('side')}"])
def test_check_says_how_to_give_a_missing_xacro_argument(tmp_path, use):
    text = Path(DEMO_ROBOT["urdf"]).read_text()
    head = f'<robot name="{use}" xmlns:xacro="http://www.ros.org/wiki/xacro">'
    (path := tmp_path / "arm.urdf.xacro").write_text(re.sub("<robot[^>]*>", head, text))
    assert "--xacro-arg side:=VALUE" in komo("check", path, status=2).stderr
    assert komo("check", path, "--xacro-arg", "side:=my left").stdout.startswith("my left: ")


def test_a_closed_pipe_gives_no_traceback(tmp_path):
    problems = problem_file(tmp_path, *map(reach, range(100)))
    with subprocess.Popen([*KOMO, "plan", problems], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert b"Traceback" not in process.stderr.read()
