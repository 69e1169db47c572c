"""`./run demo`: the real node and the fake hardware in processes of their own, and an action client in this one."""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import rclpy
from komo_interfaces.action import RunSequence
from rclpy.action import ActionClient
from rclpy.signals import SignalHandlerOptions

from komo_ros.common.errors import KomoError, Status, optional
from komo_ros.common.numerics import Mode
from komo_ros.files.demo import DEMO_ROBOT, PICK_FILE
from komo_ros.files.problems import ProblemFile, load_problems
from komo_ros.motion.problem import Report, TaskReport
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages, to_messages
from komo_ros.view.browser import show
from komo_ros.view.problems import ListedProblem, ProblemList

_NAMESPACE = f"/komo_demo_{os.getpid()}"
_PATIENCE = 900.0  # seconds, which a slow machine's first compilation may take


@contextlib.contextmanager
def _started(module: str, parameters: dict[str, str]) -> Iterator["subprocess.Popen[bytes]"]:
    flags = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
    process = subprocess.Popen(
        [sys.executable, "-m", f"komo_ros.ros.{module}", "--ros-args", "-r", f"__ns:={_NAMESPACE}", *flags]
    )
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def _ask(node: Any, goal: Any, alive: Callable[[], bool]) -> Any:
    def wait_until(done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not done():
            if not alive() or time.monotonic() > deadline:
                raise KomoError("the planner or the fake hardware has stopped, or does not answer")
            rclpy.spin_once(node, timeout_sec=0.05)

    def tell(message: Any) -> None:
        if message.feedback.doing and message.feedback.step not in told:
            told.add(message.feedback.step)
            print(f"step {message.feedback.step}: {message.feedback.doing}", flush=True)

    told: set[int] = set()
    client = ActionClient(node, RunSequence, "komo_planner/run_sequence")
    wait_until(client.server_is_ready)
    for _ in range(50):  # the planner may not have heard from the hardware yet
        time.sleep(0.2)
        wait_until((sent := client.send_goal_async(goal, tell)).done)
        wait_until((answered := sent.result().get_result_async()).done)
        if answered.result().result.status.code != Status.NO_ROBOT_STATE:
            break
    return answered.result().result


def _segment(points: Any, report: Any, chosen: int) -> Result:
    tasks = tuple(
        TaskReport(t.name, Mode(t.mode), np.array(t.step_costs), np.array(t.step_violations)) for t in report.tasks
    )
    trajectory = from_messages.trajectory(points, points.joint_names)
    return Result(
        status=Status.SUCCESS,
        message="",
        trajectory=trajectory,
        report=Report(tasks),
        chosen=None if chosen < 0 else chosen,
    )


def _move(problems: ProblemFile) -> Result:
    request, root = problems.request(0), problems.robot.links[0].name
    goal = RunSequence.Goal(
        sequence=[to_messages.step(step, root) for step in request.sequence], execute=True, deadline=60.0
    )
    goal.obstacles = [to_messages.obstacle(obstacle, root) for obstacle in request.scene.obstacles]
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        with (
            _started("planner_main", DEMO_ROBOT) as planner,
            _started("fake_hardware", DEMO_ROBOT | {"initial_state": "aside"}) as hardware,
        ):
            answer = _ask(
                rclpy.create_node("client", namespace=_NAMESPACE),
                goal,
                lambda: planner.poll() is hardware.poll() is None,
            )
    finally:
        rclpy.shutdown()
    return Result(
        status=Status(answer.status.code),
        message=answer.status.message,
        segments=tuple(map(_segment, answer.segments, answer.reports, answer.chosen)),
        planning_time=answer.reports[0].planning_time if answer.reports else 0.0,
    )


def main() -> int:
    """Have the demo arm take a part from a table to a shelf, and print the outcome and a cost report."""
    parser = argparse.ArgumentParser(prog="./run demo", description=main.__doc__)
    parser.add_argument("--view", action="store_true", help="show the motion in a browser, with a goal to drag")
    view = parser.parse_args().view
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The demo executes, so it keeps to this machine and to a namespace of its own, where no real robot listens.
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", str(random.randint(1, 100)))
    try:
        if view:
            optional("viser", "view")
        problems = load_problems(PICK_FILE)
        result = _move(problems)
    except KomoError as error:
        print(f"demo: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    report = max((segment.report for segment in result.segments), key=lambda each: len(each.tasks), default=Report())
    print(
        f"\n{result.status.name}, planned in {1e3 * result.planning_time:.1f} ms: {result.message}\n\n{report}",
        flush=True,
    )
    if view:
        listed, planner = ProblemList(1), Planner(problems.robot, problems.group)
        listed.add(ListedProblem("pick and place", planner, problems.request(0), result))
        show(listed, "The demo arm takes a can off a table, puts it into a shelf, and goes home.")
    return int(not result.success)


if __name__ == "__main__":
    sys.exit(main())
