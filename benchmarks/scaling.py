"""Time against steps, obstacles and joints. Each row is also given over the first."""

import argparse
import logging
import time
from dataclasses import replace

import numpy as np

import komo_ros as komo
from komo_ros import Task, maps


def table(title, sizes, measure, repeats):
    print(f"\n| {title} | ms | over the first | size over the first |\n| --- | --- | --- | --- |")
    first = None
    for size in sizes:
        seconds = np.median([measure(size, seed) for seed in range(repeats)])
        first = first or seconds
        print(f"| {size:,} | {1e3 * seconds:.1f} | {seconds / first:.1f} | {size / sizes[0]:.1f} |", flush=True)


def planning_time(planner, request, **parameters):
    result = planner.plan(replace(request, parameters={"deadline": 60, **parameters}))
    if not result.success:
        raise SystemExit(result.message)
    return result.planning_time


def evaluation_time(planner, request, steps):
    """Return the seconds for one evaluation with its Newton step, on the demo's problem."""
    path = planner.plan(request).trajectory
    tasks = [
        Task(maps.JointState(), order=2, precision=steps**-0.5),
        Task(maps.Collisions(margin=0.02), precision=30 * steps**-0.5),
        Task(maps.JointLimits(), mode="inequality"),
        Task(maps.Position("tool"), mode="equality", window=(1, 1), target=request.goal.pose.position),
    ]
    problem = komo.MotionProblem(planner.world(request.scene), tasks, path.positions[0], steps, path.duration)
    seed, began = path.sample(np.linspace(0, path.duration, steps + 1)[1:]), time.perf_counter()
    solution = problem.solve(seed, komo.optim.SolverOptions(max_evaluations=8, max_step=0.1, step_passes=3))
    return (time.perf_counter() - began) / solution.solver.evaluations


def among_pebbles(planner, request, count, seed):
    """Return the demo's request with `count` obstacles, none of them on one way that is known."""
    random, path, obstacles = (
        np.random.default_rng(seed),
        planner.plan(request).trajectory,
        list(request.scene.obstacles),
    )
    while len(obstacles) < count:
        pebble = komo.Obstacle(
            f"pebble_{len(obstacles)}", komo.Box([0.03] * 3), komo.Pose(random.uniform((-1.2, -1.2, 0), 1.2))
        )
        obstacles += [pebble] * planner.validate(path, komo.Scene([pebble])).success
    return replace(request, scene=komo.Scene(obstacles))


def snake(joints):
    """Return a chain one metre long whose joints bend about x and y in turn."""
    length, parts = 1 / joints, ['<link name="link0"/>']
    for i in range(1, joints + 1):
        shape = (
            f'<origin xyz="0 0 {length / 2}"/><geometry><cylinder radius="0.012" length="{0.8 * length}"/></geometry>'
        )
        parts.append(f'<link name="link{i}"><collision>{shape}</collision></link>')
        ends = f'<parent link="link{i - 1}"/><child link="link{i}"/><origin xyz="0 0 {length * (i > 1)}"/>'
        limit = '<limit lower="-1.2" upper="1.2" velocity="1" effort="1"/>'
        parts.append(f'<joint name="joint{i}" type="revolute">{ends}<axis xyz="{i % 2} {1 - i % 2} 0"/>{limit}</joint>')
    return komo.load_robot(f'<robot name="snake">{"".join(parts)}</robot>')


def swing_past_a_ball(joints, seed):
    bent = np.arange(1, joints + 1) % 2 * 3 / joints
    scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.1), komo.Pose((0.02, 0, 0.8)))])
    return planning_time(komo.Planner(snake(joints)), komo.Request(bent, komo.JointGoal(-bent), scene=scene), seed=seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9, help="runs behind each median")
    repeats, demo = parser.parse_args().repeats, komo.load_problems(komo.DEMO_FILE)
    logging.disable()  # the snakes have no acceleration limits of their own
    arm, shelf = komo.Planner(demo.robot, demo.group), demo.request(0)
    table("steps, one iteration", (50, 500, 5000), lambda steps, _: evaluation_time(arm, shelf, steps), repeats)
    table(
        "steps, whole plan",
        (50, 500, 5000),
        lambda steps, seed: planning_time(arm, shelf, steps=steps, seed=seed),
        repeats,
    )
    table(
        "obstacles",
        (10, 100, 1000),
        lambda count, seed: planning_time(arm, among_pebbles(arm, shelf, count, seed), seed=seed),
        repeats,
    )
    table("joints", (7, 15, 30), swing_past_a_ball, repeats)
