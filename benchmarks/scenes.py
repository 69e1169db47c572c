"""Large scenes that change: ratios within one run, each beside its target."""

import argparse
import itertools
import logging
import resource
import subprocess
import sys
import threading
import time
from dataclasses import replace
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import trimesh

import komo_ros as komo

START = np.array([-1.0, 0.5, 0, 1.5, 0, 1.14, 0])
GOAL = komo.JointGoal(START * [-1, 1, 1, 1, 1, 1, 1])
WALL = komo.Obstacle("wall", komo.Box((0.4, 0.04, 0.5)), komo.Pose((0.55, 0, 0.25)))
SOLIDS = {
    "ring": lambda count: trimesh.creation.torus(0.5, 0.1, round((2 * count) ** 0.5), round((count / 8) ** 0.5)),
    "cylinder": lambda count: trimesh.creation.cylinder(0.2, 0.5, sections=count // 4),
}


def row(what, value, target=""):
    print(f"| {what} | {value} | {target} |", flush=True)


def mesh_of(solid):
    return komo.Mesh(solid.vertices, solid.faces)


def request(*obstacles, deadline=60):
    return komo.Request(START, GOAL, scene=komo.Scene(obstacles), parameters={"deadline": deadline})


def plan(planner, asked):
    if not (result := planner.plan(asked)).success:
        raise SystemExit(result.message)


def cpu_time(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def ratio(work, reference, repeats=60):
    """Return the median times over each other. The two take turns, so that the machine's mood is the same for both."""
    first, second = np.median([(cpu_time(work), cpu_time(reference)) for _ in range(repeats)], axis=0)
    return f"{first / second:.2f} ({1e3 * first:.1f} ms over {1e3 * second:.1f})"


def far_things(planner):
    random, ring, bare = np.random.default_rng(0), trimesh.creation.torus(0.05, 0.01, 12, 4), request(WALL)
    ways = random.normal(size=(1000, 3))
    places = ways / np.linalg.norm(ways, axis=1)[:, None] * random.uniform(2, 6, (1000, 1))
    rings = [komo.Obstacle(f"ring{i}", mesh_of(ring), komo.Pose(place)) for i, place in enumerate(places)]
    points = random.uniform(-2.5, 2.5, (1_000_000, 3))
    points[np.arange(len(points)), random.integers(3, size=len(points))] = 2.5
    crowded, roomy = request(WALL, *rings), request(WALL, komo.Obstacle("room", komo.PointCloud(points)))
    for what, asked in (("1,000 meshes", crowded), ("a million points around the arm", roomy)):
        times = ratio(lambda asked=asked: plan(planner, asked), lambda: plan(planner, bare))
        row(f"a plan with {what} out of reach, over one without", times, "1.3")

    def move_and_plan():
        plan(planner, request(WALL, replace(rings[0], pose=komo.Pose(random.uniform(2, 3, 3))), *rings[1:]))

    times = ratio(move_and_plan, lambda: plan(planner, crowded))
    row("moving one obstacle of 1,000 and planning, over planning", times, "1.5")


def preparing(planner, mesh):
    return cpu_time(planner.world, komo.Scene([komo.Obstacle("mesh", mesh)]))


def growth(planner):
    for name, make in SOLIDS.items():
        solids = [make(count) for count in (1_000, 10_000, 100_000, 1_000_000)]
        times = np.median([[preparing(planner, mesh_of(solid)) for solid in solids] for _ in range(7)], axis=0)
        factors, seconds = (", ".join(f"{value:.3g}" for value in values) for values in (times[1:] / times[:-1], times))
        row(f"preparing ten times the triangles of a {name}, from 1,000", f"{factors} ({seconds} s)", "13")


def largest_mesh():
    printed = subprocess.run([sys.executable, __file__, "--largest"], check=True, capture_output=True, text=True).stdout
    seconds, megabytes = map(float, printed.split())
    row("a new process prepares a million triangles", f"{seconds:.2f} s, {megabytes:.0f} MB at the peak", "1,000 MB")


def answers(planner):
    """Ask again and again while a shape is being prepared, and meanwhile see how long another thread must wait."""
    ring = SOLIDS["ring"](1_000_000)
    for name, shape in (("mesh", mesh_of(ring)), ("cloud", komo.PointCloud(ring.triangles_center))):
        asked, late, waits = request(komo.Obstacle("big", shape, komo.Pose((0, 0, 1))), deadline=0.02), [], []
        (preparation := threading.Thread(target=planner.world, args=(asked.scene,))).start()
        while preparation.is_alive():
            late.append(planner.plan(asked).planning_time - 0.02)
            (timer := threading.Timer(0.01, (cancel := threading.Event()).set)).start()
            late.append(planner.plan(replace(asked, parameters={}), cancel=cancel).planning_time - 0.01)
            timer.join()
            for _ in range(60):
                began = time.perf_counter()
                time.sleep(1e-3)
                waits.append(time.perf_counter() - began - 1e-3)
        row(
            f"the latest answer to a deadline or cancel, beside a {name} of a million",
            f"{1e3 * max(late):.1f} ms",
            "50 ms",
        )
        row("the longest wait of another thread meanwhile", f"{1e3 * max(waits):.1f} ms")


def random_plans(planner, count=60):
    """Return a function that makes plans between random free states, and gives the time of each."""
    random, states = np.random.default_rng(0), []
    lower, upper = np.clip(planner.kinematics.limits[:2], -3, 3)
    while len(states) <= count:
        states += [q] if planner.check_state(q := random.uniform(lower, upper)).success else []
    asked = [komo.Request(a, komo.JointGoal(b), parameters={"deadline": 5}) for a, b in itertools.pairwise(states)]
    return lambda: [cpu_time(planner.plan, each) for each in asked]


def close_meshes():
    robots = Path(distribution("example-robot-data").locate_file("cmeel.prefix/share/example-robot-data/robots"))

    def planner(name):
        folder = robots / f"{name}_description"
        return komo.Planner(komo.load_robot(folder / f"urdf/{name}.urdf", folder / f"srdf/{name}.srdf"))

    pandas, pr2s = random_plans(planner("panda")), random_plans(planner("pr2"))
    panda, pr2 = np.median([(pandas(), pr2s()) for _ in range(5)], axis=(0, 2))
    times = f"{pr2 / panda:.1f} ({1e3 * pr2:.1f} ms over {1e3 * panda:.1f})"
    row("a plan of all the PR2's joints, over the Panda's", times, "5")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--largest", action="store_true", help="only print the seconds and megabytes of the largest mesh"
    )
    flags = parser.parse_args()
    logging.disable(logging.WARNING)
    planner = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm")
    if flags.largest:
        seconds = preparing(planner, mesh_of(SOLIDS["ring"](1_000_000)))
        print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
        return
    print("| measure | result | target |\n| --- | --- | --- |")
    largest_mesh()  # first, since a child's peak memory starts from its parent's
    far_things(planner)
    growth(planner)
    answers(planner)
    close_meshes()


if __name__ == "__main__":
    main()
