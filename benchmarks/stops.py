"""Cancel and block running motions: the time to the first braking command, and the largest step of the arm.

It uses ros2_control where that is installed, and else the fake hardware. A step counts where a brake or a new plan took
over, and not under a hold, which is the controller's own stop.
"""

import argparse
import array
import itertools
import json
import os
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np
import trimesh
from sensor_msgs.msg import PointCloud2, PointField

import komo_ros as komo
from komo_ros.kinematics.kinematics import Kinematics

from ros_harness import Client, Domain, cells, rig, until, wait

SCENES = ["empty", "meshes", "cloud", "requests"]
WORDS = ("replanned on", "braked", "holds", "stepped")  # in a result's message
COLUMNS = (
    *("controller", "scene", "pace", "event", "runs", "replans", "brakes", "holds", "steps reported"),
    *("median step, mrad", "largest step, mrad", "median ms", "most ms"),
)


def rings(folder):
    """Write a scene of 1,000 small meshes around the robot, none in its way."""
    trimesh.creation.torus(0.02, 0.005, 20, 5).export(folder / "ring.stl")
    places = np.random.default_rng(0).uniform([-0.9, -0.9, 0], [-0.4, 0.9, 1], (1000, 3)).tolist()
    obstacles = [{"name": f"ring{i}", "shape": "mesh", "mesh": "ring.stl", "position": p} for i, p in enumerate(places)]
    (folder / "scene.json").write_text(json.dumps({"obstacles": obstacles}))
    return {"scene": folder / "scene.json"}


def room(count):
    """Return a cloud of so many points on a floor and four walls."""
    random = np.random.default_rng(0)
    points, side = random.uniform([-2.5, -2.5, -0.1], [2.5, 2.5, 2.4], (count, 3)), random.integers(5, size=count)
    for k, (axis, value) in enumerate([(2, -0.1), (0, 2.5), (0, -2.5), (1, 2.5), (1, -2.5)]):
        points[side == k, axis] = value
    fields = [PointField(name=name, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, name in enumerate("xyz")]
    data = array.array("B", points.astype("<f4").tobytes())
    return PointCloud2(height=1, width=len(points), fields=fields, point_step=12, data=data)


def stream_room(cell, done):
    """Publish 500,000 points twice a second."""
    message, topic = room(500_000), cell.client.publisher(PointCloud2, "komo_planner/point_cloud")

    def repeat():
        while not done.wait(0.5):
            topic.publish(message)

    threading.Thread(target=repeat, daemon=True).start()
    until(lambda: cell.update().obstacles)


def send_meshes():
    """Be another client, which sends a mesh of 330,000 triangles inside each request. Each takes seconds to read."""
    sphere, client = trimesh.creation.icosphere(7, 0.1), Client(int(os.environ["ROS_DOMAIN_ID"])).await_planner()
    mesh = rig.obstacle(komo.Obstacle("mesh", komo.Mesh(sphere.vertices, sphere.faces), komo.Pose((-3, 0, 0))))
    while True:
        print(client.call("check_state", obstacles=[mesh]).status.code, flush=True)


def cancel(cell, random):
    """Cancel a swing at full speed. Return its message, and the milliseconds until a command was on the topic."""
    handle, result = cell.swing(-0.6, home=False, velocity_scaling=1.0)
    time.sleep(random.uniform(0, 0.05))
    cell.commands.clear()
    began = time.time()
    cell.client.cancel(handle)
    return wait(result).result.status.message, [1e3 * (when - began) for when, _ in cell.commands[:1]]


def replan(cell, random):
    """Put a ball near the end of a swing that may be replanned."""
    arm = Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
    place = arm.transform("tool", 0.1 * cells.LEFT + 0.9 * cells.RIGHT)[:3, 3]
    result = cell.swing(-0.97, home=False, velocity_scaling=1.0, replan=True)[1]
    time.sleep(random.uniform(0, 0.05))
    cell.update(add=[rig.ball("ahead", place, 0.03)])
    message = wait(result).result.status.message
    cell.update(remove=["ahead"])
    return message, []


def measure(link, scene, paces, events, repeats):
    """Print one row for each pace and event."""
    with Domain() as domain, tempfile.TemporaryDirectory() as name:
        kind, done = f"{'real' if cells.MANAGER else 'fake'} {link}", threading.Event()
        cell = cells.Cell(domain, Path(name), kind, **(rings(Path(name)) if scene == "meshes" else {}))
        if scene == "cloud":
            stream_room(cell, done)
        elif scene == "requests":
            until(domain.run([sys.executable, __file__, "--send-meshes"]).output)
        for pace, event in itertools.product(paces, events):
            delays, steps, counts, random = [], [], Counter(), np.random.default_rng(0)
            for _ in range(repeats):
                cell.slide(1.0)
                cell.go_left()
                cell.slide(pace)
                message, delay = event(cell, random)
                counts.update(word for word in WORDS if word in message)
                steps += [] if "holds" in message else [1e3 * cell.steps()[1].max()]
                delays += delay
            figures = [f"{f(each):.1f}" if each else "-" for each in (steps, delays) for f in (np.median, max)]
            row = [kind, scene, pace, event.__name__, repeats, *(counts[word] for word in WORDS), *figures]
            print("|", " | ".join(map(str, row)), "|", flush=True)
        done.set()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--links", nargs="+", choices=["topic", "action"], default=["topic", "action"])
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=SCENES)
    parser.add_argument("--send-meshes", action="store_true", help="only be the other client of the scene 'requests'")
    asked = parser.parse_args()
    if asked.send_meshes:
        send_meshes()
    print(f"| {' | '.join(COLUMNS)} |\n" + "| --- " * len(COLUMNS) + "|")
    for link, scene in itertools.product(asked.links, asked.scenes):
        if scene == "empty" and (link == "topic" or cells.HAS_ACTIONS):
            measure(link, scene, (1.0, 0.5), (cancel, replan), asked.repeats)
        elif link == "topic":
            measure(link, scene, (1.0,), (cancel,), asked.repeats)
