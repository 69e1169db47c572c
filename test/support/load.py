"""Mixed requests from four client processes, one in five bad or cancelled. Each must get its one right answer."""

import collections
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from komo_interfaces.action import MoveTo
from komo_interfaces.msg import Task

import komo_ros as komo
from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.ros.base import to_messages

from support.ros_harness import Client, Domain, joint_state, wait

CLIENTS = 4
GOOD, BAD = ("joint", "pose", "tasks", "ik"), ("frame", "limit", "blocked", "cancel")


def ask(client, arm, kind, random):
    """Send one request whose target no other has. Return the status expected, the status, and the state reached."""
    q, end = np.array([0, 0.4, 0, 1.5, 0, 1.2, 0]) + random.uniform(-0.4, 0.4, (2, 7))
    start, goal = (joint_state(dict(zip(arm.joint_names, state, strict=True))) for state in (q, end))
    pose = komo.Pose.from_matrix(arm.transform("tool", end))
    at_pose, expected = {"start": start, "frame": "tool", "target": to_messages.stamped(pose, "")}, Status.SUCCESS
    if kind == "joint":
        answer = client.move(start=start, joint_goal=goal)
    elif kind == "pose":
        answer = client.move(**at_pose)
    elif kind == "ik":
        answer = client.call("solve_ik", **at_pose)
    elif kind == "tasks":
        task = Task(map="position", frames=["tool"], window=[1.0, 1.0], mode=Task.EQUALITY, target=pose.position)
        answer = client.call("plan_trajectory", start=start, tasks=[task])
    elif kind == "frame":
        expected, answer = Status.INVALID_REQUEST, client.move(**at_pose | {"frame": "toll"})
    elif kind == "limit":
        expected, answer = Status.GOAL_OUT_OF_LIMITS, client.move(start=start, joint_goal=joint_state({"joint1": 4.0}))
    elif kind == "blocked":
        ball = to_messages.obstacle(komo.Obstacle("ball", komo.Sphere(0.2)), "")
        expected, answer = Status.START_IN_COLLISION, client.move(start=start, joint_goal=goal, obstacles=[ball])
    else:
        handle, result = client.send(MoveTo.Goal(**at_pose, parameters=["iterate=1000", "steps=200", "deadline=60"]))
        time.sleep(random.uniform(0, 0.03))
        client.cancel(handle)
        expected, answer = Status.CANCELLED, wait(result).result
    if answer.status.code != expected:
        return f"{kind}: {Status(answer.status.code).name}, {answer.status.message}"
    if expected == Status.SUCCESS:
        reached = answer.solution.position if kind == "ik" else answer.trajectory.points[-1].positions
        if np.abs(arm.transform("tool", reached)[:3, 3] - pose.position).max() > 1e-3:
            return f"{kind}: the answer is to another request"
    return "right"


def one_client(domain_id, seed, count):
    arm, random = komo.Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm"), np.random.default_rng(seed)
    client = Client(domain_id).await_planner()
    time.sleep(1.0)  # for the planner to hear of this client, too
    kinds = [BAD[(seed + number // 5) % 4] if number % 5 == 4 else GOOD[number % 5] for number in range(count)]
    outcomes = collections.Counter(ask(client, arm, kind, random) for kind in kinds)
    client.close()
    return outcomes


def run(requests):
    """Return the count of each outcome, and the megabytes of the node's two processes over time."""
    with Domain() as domain, ProcessPoolExecutor(CLIENTS, multiprocessing.get_context("spawn")) as pool:
        planner, memory = domain.start("planner_main", DEMO_ROBOT), []
        domain.client().await_planner(planner)
        clients = [pool.submit(one_client, domain.id, seed, requests // CLIENTS) for seed in range(CLIENTS)]
        while not all(client.done() for client in clients):
            memory.append(planner.megabytes())
            time.sleep(0.2)
        return sum((client.result() for client in clients), collections.Counter()), memory
