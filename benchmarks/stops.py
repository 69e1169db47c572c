"""Cancel running motions: the time to the first braking command, and the largest jump of the arm.

It uses ros2_control where that is installed, and else the fake hardware.
"""

import argparse
import array
import json
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import trimesh
from sensor_msgs.msg import PointCloud2, PointField
from trajectory_msgs.msg import JointTrajectory

from ros_harness import Domain, cells, until, wait


def rings(folder):
    """Write a scene of 1,000 small meshes around the robot, none in its way."""
    trimesh.creation.torus(0.02, 0.005, 20, 5).export(folder / "ring.stl")
    places = np.random.default_rng(0).uniform([-0.9, -0.9, 0], [-0.4, 0.9, 1], (1000, 3)).tolist()
    obstacles = [{"name": f"ring{i}", "shape": "mesh", "mesh": "ring.stl", "position": p} for i, p in enumerate(places)]
    (folder / "scene.json").write_text(json.dumps({"obstacles": obstacles}))
    return {"scene": folder / "scene.json"}


def stream_room(cell, done):
    """Publish 500,000 points on a floor and four walls, twice a second."""
    random = np.random.default_rng(0)
    points, side = random.uniform([-2.5, -2.5, -0.1], [2.5, 2.5, 2.4], (500_000, 3)), random.integers(5, size=500_000)
    for k, (axis, value) in enumerate([(2, -0.1), (0, 2.5), (0, -2.5), (1, 2.5), (1, -2.5)]):
        points[side == k, axis] = value
    fields = [PointField(name=name, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, name in enumerate("xyz")]
    data = array.array("B", points.astype("<f4").tobytes())
    message = PointCloud2(height=1, width=len(points), fields=fields, point_step=12, data=data)
    topic = cell.client.publisher(PointCloud2, "komo_planner/point_cloud")

    def repeat():
        while not done.wait(0.5):
            topic.publish(message)

    threading.Thread(target=repeat, daemon=True).start()
    until(lambda: cell.update().obstacles)


def measure(link, scene, paces, repeats):
    """Print one row for each pace."""
    with Domain() as domain, tempfile.TemporaryDirectory() as name:
        kind, done, heard = f"{'real' if cells.MANAGER else 'fake'} {link}", threading.Event(), []
        cell = cells.Cell(domain, Path(name), kind, **(rings(Path(name)) if scene == "meshes" else {}))
        cell.client.node.create_subscription(
            JointTrajectory, cell.topic, lambda _: heard.append(time.perf_counter()), 10, raw=True
        )
        if scene == "cloud":
            stream_room(cell, done)
        for pace in paces:
            delays, jumps, braked = [], [], 0
            for _ in range(repeats):
                cell.slide(1.0)
                cell.go_left()
                cell.slide(pace)
                handle, result = cell.swing(-0.5, home=False, velocity_scaling=1.0)
                heard.clear()
                began = time.perf_counter()
                cell.client.cancel(handle)
                braked += "braked" in wait(result).result.status.message
                jumps.append(cell.largest_jump())
                delays += [1e3 * (heard[0] - began)] if heard else []
            times = f"{np.median(delays):.1f} | {max(delays):.1f}" if delays else "- | -"
            print(f"| {kind} | {scene} | {pace} | {braked} of {repeats} | {times} | {max(jumps):.4f} |", flush=True)
        done.set()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=6)
    count = parser.parse_args().repeats
    print("| controller | scene | pace | smooth | median ms | most ms | largest jump |\n" + "| --- " * 7 + "|")
    measure("topic", "empty", (1.0, 0.5), count)
    measure("topic", "meshes", (1.0,), count)
    measure("topic", "cloud", (1.0,), count)
    if cells.HAS_ACTIONS:
        measure("action", "empty", (1.0, 0.5), count)
