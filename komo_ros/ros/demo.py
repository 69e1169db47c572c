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
from komo_interfaces.action import MoveTo
from rclpy.action import ActionClient
from rclpy.signals import SignalHandlerOptions

from komo_ros.common.errors import KomoError, Status
from komo_ros.common.extras import optional
from komo_ros.files.demo import DEMO_FILE, DEMO_ROBOT
from komo_ros.files.problem_file import ProblemFile, load_problems
from komo_ros.motion.report import Report, TaskReport
from komo_ros.optim.problem import Mode
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Result
from komo_ros.ros import from_messages, to_messages
from komo_ros.safety.trajectory import Trajectory
from komo_ros.view.browser import show
from komo_ros.view.drawing import Outcome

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

    client = ActionClient(node, MoveTo, "komo_planner/move_to")
    wait_until(client.server_is_ready)
    for _ in range(50):  # the planner may not have heard from the hardware yet
        time.sleep(0.2)
        wait_until((sent := client.send_goal_async(goal)).done)
        wait_until((answered := sent.result().get_result_async()).done)
        if answered.result().result.status.code != Status.NO_ROBOT_STATE:
            break
    return answered.result().result


def _result(answer: Any) -> Result:
    points, trajectory = answer.trajectory.points, None
    if points:
        rows = [
            np.array([getattr(point, part) for point in points])
            for part in ("positions", "velocities", "accelerations")
        ]
        trajectory = Trajectory(
            answer.trajectory.joint_names, np.array([from_messages.seconds(p.time_from_start) for p in points]), *rows
        )
    tasks = tuple(
        TaskReport(t.name, Mode(t.mode), np.array(t.step_costs), np.array(t.step_violations))
        for t in answer.report.tasks
    )
    return Result(
        status=Status(answer.status.code),
        message=answer.status.message,
        trajectory=trajectory,
        report=Report(tasks),
        planning_time=answer.report.planning_time,
    )


def _move(problems: ProblemFile) -> Result:
    request, root = problems.request(0), problems.robot.links[0].name
    assert isinstance(request.goal, PoseGoal)
    goal = MoveTo.Goal(frame=request.goal.frame, target=to_messages.stamped(request.goal.pose, root), execute=True)
    goal.obstacles = [to_messages.obstacle(obstacle, root) for obstacle in request.scene.obstacles]
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        with (
            _started("planner_main", DEMO_ROBOT) as planner,
            _started("fake_hardware", DEMO_ROBOT | {"initial_state": "aside"}) as hardware,
        ):
            return _result(
                _ask(
                    rclpy.create_node("client", namespace=_NAMESPACE),
                    goal,
                    lambda: planner.poll() is hardware.poll() is None,
                )
            )
    finally:
        rclpy.shutdown()


def main() -> int:
    """Move the demo arm around a pillar into a shelf, and print the outcome and the cost report."""
    parser = argparse.ArgumentParser(prog="./run demo", description=main.__doc__)
    parser.add_argument("--view", action="store_true", help="show the motion in a browser, until Ctrl-C")
    view = parser.parse_args().view
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The demo executes, so it keeps to this machine and to a namespace of its own, where no real robot listens.
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", str(random.randint(1, 100)))
    try:
        if view:
            optional("viser", "view")
        problems = load_problems(DEMO_FILE)
        result = _move(problems)
    except KomoError as error:
        print(f"demo: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    print(
        f"\n{result.status.name}, planned in {1e3 * result.planning_time:.1f} ms: {result.message}\n\n{result.report}",
        flush=True,
    )
    if view:
        show({"shelf": Outcome(Planner(problems.robot, problems.group), problems.request(0), result)})
    return int(not result.success)


if __name__ == "__main__":
    sys.exit(main())
