"""Two arms, each with a client that visits three places: the time that they need at once, over the time in turns.

It runs the node on the fake hardware. One place of each arm is the middle between the two. The clients go there either
one after the other ("staggered") or at the same moment ("same"), which is the worst case. Pinocchio and Coal look for
contacts in the recorded joint states, also while each arm's speed scaling jumps between 0.2 and 1.
The exit status is 1 if a goal fails or anything touches. With no flags the robot is two demo arms.
"""

import argparse
import itertools
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from komo_interfaces.action import MoveTo
from sensor_msgs.msg import JointState

import komo_ros as komo
from komo_ros.execution.commands import all_controllers

from problems.cells import ROBOTS, described
from referee import Snapshots
from ros_harness import Domain, joint_state, rig, until, wait

ORDERS = {"staggered": (("middle", "front", "side"), ("front", "middle", "side"))}
ORDERS["same"] = (ORDERS["staggered"][1],) * 2
JUMP_PERIOD = 0.3  # seconds
FAR = 0.2  # metres, beyond which no distance is measured


def places_of(robot, groups):
    """Return each arm's joints at its places, with its last link's z axis down. Distances scale with the arms' own."""
    planners = [komo.Planner(robot, group, {"deadline": 60}) for group in groups]
    links = [[joint.child for joint in robot.joints if joint.name in each.joint_names] for each in planners]
    state = {name: 0.0 for planner in planners for name in planner.joint_names}
    bases = [p.kinematics.transform(own[0], np.zeros(len(own)))[:3, 3] for p, own in zip(planners, links, strict=True)]
    across, middle = bases[0] - bases[1], np.mean(bases, axis=0)
    forward, up = np.cross(across, (0, 0, 1)), np.array([0, 0, np.linalg.norm(across)])
    floor = komo.Obstacle("the floor", komo.Box((9, 9, 0.1)), komo.Pose(middle - 0.3 * up))
    found = [{}, {}]
    for name, k in itertools.product(("side", "front", "middle"), (0, 1)):
        outwards = across * (1, -1)[k]
        point = {
            "side": bases[k] + 0.1 * forward + 0.6 * outwards + 0.3 * up,
            "front": bases[k] + 0.6 * forward + 0.1 * outwards + 0.2 * up,
            "middle": middle + 0.4 * forward + 0.25 * up,
        }[name]
        goal = komo.PoseGoal(links[k][-1], komo.Pose(point, (0, 1, 0, 0)), align_axes="z")
        start = state | found[1 - k].get("side", {}) | found[k].get("front", found[k].get("side", {}))
        allowed = [(floor.name, link.name) for link in robot.links if link.name not in links[k][1:]]
        solved = planners[k].inverse_kinematics(komo.Request(start, goal, scene=komo.Scene([floor], allowed=allowed)))
        if not solved.success:
            raise SystemExit(f"'{groups[k]}' has no state at its place '{name}': {solved.message}")
        found[k][name] = dict(solved.state)
    return found


class Bench:
    """The node, the fake hardware, and a client for each arm."""

    def __init__(self, domain, entry, groups):
        robot = komo.load_robot(entry["urdf"], entry["srdf"], entry.get("joint_limits"))
        self.groups, self.places, self.description = groups, places_of(robot, groups), described(entry)
        controllers = all_controllers(robot, groups[0], "", ())
        self.controllers = [next(c.name for c in controllers if c.joints == robot.groups[group]) for group in groups]
        parameters = entry | {"group": groups[0]}
        self.rig = rig.Rig(domain, parameters | {"deadline": 60})
        domain.start("fake_hardware", parameters)
        self.states = self.rig.listen(JointState, "joint_states")
        self.rig.await_state()
        self.clients = [domain.client().await_planner() for _ in groups]
        for arm in (0, 1):
            self.visit(arm, ["side"])

    def arm_of(self, link):
        carriers = self.description.kinematics.carriers(link)
        return next((arm for arm in (0, 1) if self.places[arm]["side"].keys() & carriers), None)

    def visit(self, arm, names):
        for name in names:
            goal = MoveTo.Goal(group=self.groups[arm], joint_goal=joint_state(self.places[arm][name]), execute=True)
            if (status := wait(self.clients[arm].send(goal)[1]).result.status).code != komo.Status.SUCCESS:
                raise SystemExit(f"'{self.groups[arm]}' did not reach its place '{name}': {status.message}")

    def jump(self, done, random):
        """Slow either arm, both or neither, until `done`."""
        while not done.wait(JUMP_PERIOD):
            slowed = [name for name in self.controllers if random.random() < 0.5]
            self.rig.set("komo_fake_hardware", scaled=" ".join(slowed) or "none")

    def run(self, visits, at_once, random=None):
        """Return the seconds that both clients need, and the least distance between the arms on the way."""
        done = threading.Event()
        self.rig.set("komo_fake_hardware", scaled="none", speed_scaling=0.2)
        with ThreadPoolExecutor(1) as slider, ThreadPoolExecutor(1 + at_once) as clients:
            jumping = slider.submit(self.jump, done, random) if random else None
            self.states.clear()
            began = time.monotonic()
            try:
                list(clients.map(self.visit, (0, 1), visits))
            finally:
                seconds = time.monotonic() - began
                done.set()
        if jumping:
            jumping.result()
        recorded = list(until(lambda: self.states))
        columns = dict(zip(recorded[0].name, np.array([each.position for each in recorded]).T, strict=True))
        snapshots = Snapshots(self.description, komo.Scene(), columns, list(columns))
        if snapshots.clearance(1e-3) <= 0:
            raise SystemExit("two links touch in the recorded joint states")
        pairs = [pair for pair in snapshots.near_pairs(FAR) if {*map(self.arm_of, pair.names)} == {0, 1}]
        return seconds, min((pair.distances(FAR).min() for pair in pairs), default=FAR)


def measure(entry, groups, repeats, rounds):
    """Print a row for each order."""
    print("| order | in turns, s | at once, s | ratio | with jumps, s | least distance, mm |\n" + "| --- " * 6 + "|")
    random = np.random.default_rng(0)
    with Domain() as domain:
        bench = Bench(domain, entry, groups)
        for name, order in ORDERS.items():
            visits, kinds = [each * rounds for each in order], ((False,), (True,), (True, random))
            runs = np.array([[bench.run(visits, *kind) for kind in kinds] for _ in range(repeats)])
            (turns, at_once, jumps), distance = np.median(runs[..., 0], axis=0), runs[..., 1].min()
            shown = f"{1e3 * distance:.1f}" if distance < FAR else f"over {1e3 * FAR:.0f}"
            print(
                f"| {name} | {turns:.2f} | {at_once:.2f} | {at_once / turns:.2f} | {jumps:.2f} | {shown} |", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--urdf", "--srdf", "--joint-limits"):
        parser.add_argument(flag, type=lambda path: str(Path(path).absolute()))
    parser.add_argument("--groups", nargs=2, default=["left_arm", "right_arm"], help="the two arms in the SRDF")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=1, help="how often each client visits its three places")
    flags = parser.parse_args()
    if bool(flags.urdf) != bool(flags.srdf):
        parser.error("give both --urdf and --srdf")
    with tempfile.TemporaryDirectory() as folder:
        given = vars(flags) if flags.urdf else ROBOTS["two_arms"](Path(folder)).entry
        files = {key: given[key] for key in ("urdf", "srdf", "joint_limits") if given[key]}
        measure(files, flags.groups, flags.repeats, flags.rounds)
