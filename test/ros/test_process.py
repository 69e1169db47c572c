"""Starting, surviving and ending."""

import os
import signal
import subprocess
import sys

import pytest
from diagnostic_msgs.msg import DiagnosticArray
from komo_interfaces.msg import Task
from std_msgs.msg import String

import komo_ros as komo
from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT

from support import LEFT, ROOT, urdf
from support.rig import PATIENT, Rig, endless, expect, state
from support.ros_harness import LATCHED, joint_state, until, wait

PLUGIN = """
import komo_ros

class Doubled(komo_ros.maps.JointState):
    def evaluate(self, engine, q):
        return tuple(2 * part for part in super().evaluate(engine, q))

def broken():
    raise SystemExit("out of luck")
"""


def test_the_description_may_come_from_its_topic_and_the_node_says_that_it_waits(domain):
    planner, client = domain.start("planner_main", PATIENT, "-r", "__ns:=/cell"), domain.client("cell")
    heard = client.listen(DiagnosticArray, "/diagnostics")
    assert "waiting for a description on /cell/robot_description" in until(lambda: heard)[0].status[0].message
    assert not client.action.server_is_ready()
    client.publisher(String, "robot_description", LATCHED).publish(
        String(data='<?xml version="1.0" encoding="UTF-8"?>' + urdf.pendulum())
    )
    client.await_planner(planner)
    until(lambda: "ready to plan for swing" in planner.output())  # it is logged after the interfaces appear
    assert planner.output().index("compiling kernels") < planner.output().index("ready to plan for swing")
    expect(client.move(start=joint_state({"swing": 0}), joint_goal=joint_state({"swing": 1})))


AT_START = """
import os, sys
from komo_ros.ros import planner_main

os.environ.pop("OPENBLAS_NUM_THREADS", None)
assert "numpy" not in sys.modules
planner_main._build = lambda node, process: os._exit(os.getenv("OPENBLAS_NUM_THREADS") != "1")
planner_main.main()
"""


def test_numpy_is_given_no_threads_that_would_spin_on_the_control_loop_s_core(domain):
    running = domain.run([sys.executable, "-c", AT_START])
    assert running.process.wait(120) == 0, running.output()


def test_the_sample_parameter_file_and_a_scene_file(domain, tmp_path):
    (tmp_path / "scene.yaml").write_text(
        "obstacles: [{name: all, shape: sphere, dimensions: [3], position: [0, 0, 0]}]"
    )
    sample = (ROOT / "config/planner.yaml").read_text().replace("# seed: 0", "seed: 5").replace("# method:", "method:")
    (tmp_path / "planner.yaml").write_text(sample)
    planner = domain.start(
        "planner_main", DEMO_ROBOT | {"scene": tmp_path / "scene.yaml"}, "--params-file", tmp_path / "planner.yaml"
    )
    answer = domain.client().await_planner(planner).move(start=state(LEFT), named_goal="ready")
    assert "seed=5" in expect(answer, Status.START_IN_COLLISION, "'all'").report.parameters


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"urdf": "lost.urdf"}, "lost.urdf"),
        ({"group": "arms"}, "did you mean 'arm'"),
        ({"dedline": 1}, "did you mean 'deadline'"),
    ],
)
def test_a_bad_parameter_ends_the_node_with_its_cause(domain, changes, words):
    planner = domain.start("planner_main", DEMO_ROBOT | changes)
    assert planner.process.wait(600) == 2 and words in planner.output() and "Traceback" not in planner.output()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_mid_plan(domain, number):
    rig, feedback = Rig(domain, DEMO_ROBOT | PATIENT), []
    _, result = rig.client.send(endless(), feedback.append)
    until(lambda: feedback)
    assert rig.planner.end(number) == 0 and "Traceback" not in rig.planner.output()
    expect(wait(result).result, Status.CANCELLED, "shutting down")


def test_a_signal_while_compiling(domain, tmp_path):
    planner = domain.start("planner_main", DEMO_ROBOT, NUMBA_CACHE_DIR=str(tmp_path))
    until(lambda: any(tmp_path.rglob("*.nbi")))
    assert planner.end() == 0 and "Traceback" not in planner.output() and "ready to plan" not in planner.output()


def test_a_package_offers_maps_and_one_that_raises_does_no_harm(domain, tmp_path):
    (tmp_path / "their_maps.py").write_text(PLUGIN)
    (info := tmp_path / "their_maps-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: their_maps\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[komo_ros.task_maps]\ndoubled = their_maps:Doubled\nbroken = their_maps:broken\n"
    )
    rig = Rig(
        domain, DEMO_ROBOT | PATIENT, PYTHONPATH=os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    )
    expect(
        rig.call("plan_trajectory", start=state(LEFT), tasks=[Task(map="broken")]), Status.INTERNAL_ERROR, "out of luck"
    )
    task = Task(map="doubled", arguments="{joints: [joint1]}", mode=Task.EQUALITY, window=[1.0, 1.0], target=[1.0])
    answer = expect(rig.call("plan_trajectory", start=state(LEFT), tasks=[task]))
    assert answer.trajectory.points[-1].positions[0] == pytest.approx(0.5, abs=1e-3)


def test_the_demo(domain):
    done = subprocess.run(
        [sys.executable, "-m", "komo_ros.ros.demo"],
        env=os.environ | domain.environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0 and komo.Status.SUCCESS.name in done.stdout and "collision_margin" in done.stdout, (
        done.stderr
    )
