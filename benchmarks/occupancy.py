"""The node's CPU time for each 640 by 480 cloud that it adds to its occupancy map.

A camera with noise, dropouts and flying pixels sees a room, a table with clutter, and the demo arm as that swings. The
time is that of all the planner's threads, and so includes receiving the cloud, filtering it, updating the map and
preparing the changed obstacle. It also includes the joint states and one `check_state`, which waits for all that.
"""

import argparse
import array
import os
import time
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from komo_interfaces.msg import NamedPose
from sensor_msgs.msg import PointCloud2

import komo_ros as komo
from komo_ros.files.demo import DEMO_ROBOT

from ros_harness import Domain, until  # which also puts the tests' support on the path
from support import LEFT, RIGHT
from support.camera import DepthCamera, arm_at, looking, solids
from support.rig import PATIENT, Rig, at, image_cloud, obstacle, state

TABLE = komo.Obstacle("table", komo.Box((1.6, 1.6, 0.04)), komo.Pose((0.2, 0, -0.03)))
POSES = 10  # of the arm, each of which is rendered once


def unknown_things():
    """Return a room of 5 by 5 metres, and clutter on the table."""
    random, boxes = np.random.default_rng(0), [((5, 5, 0.1), (0, 0, -0.8))]
    boxes += [((0.1, 5, 3), (x, 0, 0.7)) for x in (-2.5, 2.5)] + [((5, 0.1, 3), (0, y, 0.7)) for y in (-2.5, 2.5)]
    boxes += [(random.uniform(0.04, 0.16, 3), (*random.uniform((0.3, -0.7), (0.9, 0.7)), 0.04)) for _ in range(12)]
    return [(komo.Box(list(size)), komo.Pose(position).matrix) for size, position in boxes]


def cpu_seconds(process):
    user, system = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def measure(name, link, T_link_camera, known, clouds):
    camera, random = DepthCamera(640, 480), np.random.default_rng(0)
    planner, things = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm"), unknown_things() + solids(TABLE)
    states = np.linspace(LEFT, RIGHT, POSES)
    views = [
        camera.render(planner.kinematics.transform(link, q) @ T_link_camera, things + arm_at(planner, q))
        for q in states
    ]
    with Domain() as domain:
        rig, measured = Rig(domain, DEMO_ROBOT | PATIENT | {"occupancy_map": True, "cloud_timeout": 0}), state(LEFT)
        heard, topic = (
            rig.listen(DiagnosticArray, "/diagnostics"),
            rig.client.publisher(PointCloud2, "komo_planner/point_cloud"),
        )
        pose, times = komo.Pose.from_matrix(T_link_camera), []
        rig.update(
            add=list(map(obstacle, known)),
            markers=[NamedPose(name="eye", pose=at(pose.position, link, pose.orientation))],
        )
        measured.name.append("gripper")
        measured.position.append(0.0)
        with rig.publishing(measured):
            rig.await_state()
            for number in range(clouds):
                k = POSES - 1 - abs(number % (2 * POSES - 2) - POSES + 1)
                measured.position[:7] = array.array("d", states[k])
                message = image_cloud(camera.points(camera.spoil(views[k], random)), "eye")
                time.sleep(0.05)  # the node has the state now
                message.header.stamp, began = (
                    rig.client.node.get_clock().now().to_msg(),
                    cpu_seconds(rig.planner.process),
                )
                topic.publish(message)
                topic.wait_for_all_acked()
                rig.call("check_state")
                times.append(1e3 * (cpu_seconds(rig.planner.process) - began))
            count = len(heard)
            facts = {each.key: each.value for each in until(lambda: heard[count:])[-1].status[0].values}
        if int(facts["clouds_received"]) != clouds or "refused" in rig.planner.output():
            raise SystemExit(f"not all clouds were taken: {rig.planner.output()}")
    print(f"| {name} | {int(facts['map_cells']):,} | {np.mean(times):.0f} | {max(times):.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clouds", type=int, default=100)
    clouds = parser.parse_args().clouds
    print("| camera | cells at the end | mean CPU time (ms) | most (ms) |\n| --- | --- | --- | --- |")
    measure(
        "fixed, with the arm and the room in view", "base", looking((1.7, 0.6, 1.1), (0.1, 0, 0.2)), [TABLE], clouds
    )
    measure(
        "on the wrist, over a table that is not known", "tool", looking((0.06, 0, -0.08), (-0.2, 0, 0.5)), [], clouds
    )
