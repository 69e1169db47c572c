"""What the node adds to planning time, how soon a cancel is answered, and how soon a signal ends it."""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import rclpy
from komo_interfaces.action import MoveTo
from rclpy.action import ActionClient
from rclpy.executors import SingleThreadedExecutor

import komo_ros as komo
from komo_ros.common.text import read_document
from komo_ros.ros.base import to_messages

from ros_harness import Domain, joint_state, wait


def goal_of(request):
    goal = MoveTo.Goal(
        start=joint_state(request.start), obstacles=[to_messages.obstacle(o, "") for o in request.scene.obstacles]
    )
    if isinstance(request.goal, komo.JointGoal):
        goal.joint_goal = joint_state(request.goal.joints)
    else:
        goal.frame, goal.target, goal.align_axes = (
            request.goal.frame,
            to_messages.stamped(request.goal.pose, ""),
            request.goal.align_axes,
        )
    return goal


def round_trips(domain, goals):
    """Return, for goals sent back to back, the seconds beyond planning time, and beyond the part of it not queued."""
    (context := rclpy.Context()).init(args=[], domain_id=domain.id)
    node, executor, extra = (
        rclpy.create_node("round_trips", context=context),
        SingleThreadedExecutor(context=context),
        [],
    )
    client = ActionClient(node, MoveTo, "komo_planner/move_to")

    def finish(future):
        while not future.done():  # spin_until_future_complete leaves more callbacks behind with every call
            executor.spin_once()
        return future.result()

    executor.add_node(node)
    client.wait_for_server()
    time.sleep(1.0)  # for the planner to hear of this client, too
    for goal in goals:
        began = time.perf_counter()
        answer = finish(finish(client.send_goal_async(goal)).get_result_async()).result
        beyond = time.perf_counter() - began - answer.report.planning_time
        extra.append(
            (beyond, beyond + sum(float(phase.value) for phase in answer.report.phase_times if phase.key == "queued"))
        )
    client.destroy()
    node.destroy_node()
    context.shutdown()
    return np.transpose(extra)


def cancels(client, goal, count):
    """Return the seconds from a cancel to its result, at random moments of a plan that would go on for long."""
    seconds = []
    for pause in np.random.default_rng(0).uniform(0, 0.06, count):
        handle, result = client.send(goal)
        time.sleep(pause)
        began = time.perf_counter()
        client.cancel(handle)
        if wait(result).result.status.code != komo.Status.CANCELLED:
            raise SystemExit(f"not cancelled: {result.result().result.status.message}")
        seconds.append(time.perf_counter() - began)
    return seconds


def show(name, seconds):
    print(
        "{}: median {:.1f} ms, 95th percentile {:.1f} ms, most {:.1f} ms".format(
            name, *1e3 * np.percentile(seconds, [50, 95, 100])
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=Path, nargs="?", default=komo.DEMO_FILE)
    parser.add_argument("--count", type=int, default=350)
    flags = parser.parse_args()
    problems, entry = komo.load_problems(flags.problems), read_document(flags.problems)["robot"]
    robot = {
        name: json.dumps(value if name == "group" else str(flags.problems.parent / value))
        for name, value in entry.items()
    }
    goals = [goal_of(problems.request(index % len(problems.ids))) for index in range(flags.count)]
    endless = goal_of(problems.request(0))
    endless.parameters = ["iterate=1000", "deadline=60"]
    with Domain() as domain:
        planner, client = domain.start("planner_main", robot), domain.client()
        show("cancel", cancels(client.await_planner(planner), endless, 50))
        client.send(endless)
        began = time.perf_counter()
        print(f"SIGTERM in mid-plan: status {planner.end()} after {time.perf_counter() - began:.2f} s")
    with Domain() as domain:
        planner = domain.start("planner_main", robot)
        beyond, with_queue = round_trips(domain, goals)
        show("round trip beyond planning time", beyond)
        show("the same, plus the wait for the planning thread", with_queue)
        print("memory: {:.0f} MB, and {:.0f} MB in the control process".format(*planner.megabytes()))
