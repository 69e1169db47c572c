"""Stream targets to the servo on the gate's robots and scenes, and have the referee judge all that it commands.

track    follow a pose that moves at up to 0.5 m/s through free space; the error after the first second
slide    a twist at 45 degrees into a table; the share of the way along it that is made, and of the way back up
reach    each problem's goal, sent as a bare target for up to 15 s
hostile  random poses, twists, jogs, gaps, speeds and late ticks among each problem's obstacles

The exit status is 1 if any run has a fault. A step's time is that of its thread.
"""

import argparse
import json
import logging
import sys
import tempfile
import time
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import komo_ros as komo

from problems import ROBOTS, write_problems
from referee import Referee, Snapshots
from referee.streams import judge_stream, state_at

PERIOD = 0.01
KINDS = ("pose_clutter", "pose_cubby", "pose_cage", "joint_cubby", "carry", "clearance", "payload", "two_arm_reach")
SERVOED = ("demo", "panda", "ur5", "xarm7", "two_arms")


def at_once(planner):
    """Return a way to get plans in which no result depends on the machine's speed."""

    def plan(request):
        (future := Future()).set_result(planner.plan(request))
        return future

    return plan


class Run:
    """One servo that starts as a request does, with all that it commands. `options` go to the servo."""

    def __init__(self, planner, request, period=PERIOD, **options):
        self.request = replace(request, goal=None)
        settings = {"parameters": request.parameters, "joint_ranges": request.joint_ranges}
        self.servo = komo.Servo(planner, request.start, request.scene, period, **settings, **options)
        self.commands, self.intervals, self.step_times = [], [], []

    def send(self, target, steps=1, periods=1, **more):
        """Send one target for some steps, and return the last command."""
        for _ in range(steps):
            began = time.thread_time()
            self.commands.append(self.servo.step(target, periods=periods, **more))
            self.step_times.append(time.thread_time() - began)
            self.intervals.append(periods * self.servo.period)
        return self.commands[-1]

    def reach(self, target, seconds=15.0, **more):
        """Send a target until the servo says that it is there. Return whether it does."""
        return any(self.send(target, **more).reached for _ in range(round(seconds / self.servo.period)))

    @property
    def state(self):
        """Position, velocity and acceleration when the next step is due."""
        return state_at(self.commands[-1].trajectory, self.servo.period)

    def violations(self, referee, every=50):
        trajectories = [command.trajectory for command in self.commands]
        return judge_stream(referee, self.request, trajectories, self.intervals[1:], every)


@dataclass
class Figures:
    """Of one robot."""

    track_error: float = np.nan  # metres, as a root mean square
    slide: tuple[float, float] = (np.nan, np.nan)  # along, and away
    reached: list[bool] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # one for each run that has any
    step_times: list[float] = field(default_factory=list)


def tool_pose(cell, run):
    state = run.request.start | dict(zip(cell.joint_names, run.state[0], strict=True) if run.commands else ())
    return cell.robot.kinematics.link_poses(state)[cell.arms[0].tool][0]


def track(cell, run):
    first, errors = tool_pose(cell, run), []
    for t in PERIOD * np.arange(1, 400):
        fade = min(t, 1) ** 2 * (3 - 2 * min(t, 1))
        waves = np.sin(np.array([1.4, 2.1, 2.7]) * t) - (1, 0, 1)  # inwards and down, where every arm can reach
        position = first[:3, 3] + fade * np.array([0.06, 0.2, 0.06]) * waves
        turn = Rotation.from_rotvec(fade * 0.3 * np.sin(np.array([1.0, 1.2, 1.6]) * t))
        orientation = (turn * Rotation.from_matrix(first[:3, :3])).as_quat()
        run.send(komo.PoseGoal(cell.arms[0].tool, komo.Pose(position, orientation)))
        errors.append(np.linalg.norm(tool_pose(cell, run)[:3, 3] - position))
    return float(np.sqrt(np.mean(np.square(errors[100:]))))


def table_under(cell):
    """Return a table 8 cm below the tool at home."""
    tool = Snapshots(cell.robot, komo.Scene(), cell.home, ()).poses(cell.arms[0].tool)[0, :3, 3]
    return komo.Obstacle("table", komo.Box((0.3, 1.0, 0.04)), komo.Pose(tool - (0, 0, 0.1)))


def slide(cell, run):
    first, tool = tool_pose(cell, run)[:3, 3], cell.arms[0].tool
    run.send(komo.Twist(tool, (0, 0.1, -0.1)), 200)
    low = tool_pose(cell, run)[:3, 3]
    run.send(komo.Twist(tool, (0, 0, 0.1)), 100)
    return (low[1] - first[1]) / 0.2, (tool_pose(cell, run)[2, 3] - low[2]) / 0.1


def reach(cell, run, goal):
    """The referee's kinematics say whether the robot is there."""
    if not run.reach(goal):
        return False
    run.send(goal, 30)
    if isinstance(goal, komo.JointGoal):
        return bool(np.abs(run.state[0] - [goal.joints[name] for name in cell.joint_names]).max() < 1e-3)
    miss = np.abs(tool_pose(cell, run) - goal.pose.matrix)
    return bool(miss[:3, 3].max() < 1e-3 and miss[:3, :3].max() < 1e-2)


def hostile(cell, run, random, steps):
    tool, fixed = cell.arms[0].tool, [each for each in run.request.scene.obstacles if each.link is None]
    while len(run.commands) < steps:
        inside = fixed[random.integers(len(fixed))].pose.position if fixed else random.uniform(-1, 1, 3)
        towards, turned = inside - tool_pose(cell, run)[:3, 3], random.normal(size=4)
        targets = [
            komo.PoseGoal(tool, komo.Pose(inside, turned)),
            komo.PoseGoal(tool, komo.Pose(random.uniform(-1.2, 1.2, 3), turned), align_axes="z"),
            komo.Twist(tool, 2 * towards / np.linalg.norm(towards), random.normal(size=3)),
            komo.Jog({name: random.uniform(-4, 4) for name in cell.joint_names}),
            komo.Twist(tool, (np.nan, 0, 0)),
            None,
        ]
        target = targets[random.choice(6, p=[0.25, 0.1, 0.3, 0.25, 0.05, 0.05])]
        run.send(target, periods=int(random.choice([1, 1, 2, 7])))
        run.send(target, random.choice([1, 5, 50, 120]), speed=random.choice([1.0, 1.0, 0.3]))


def run_robot(name, count, seed, kinds=KINDS, steps=600, repeatable=False):
    """Return one robot's figures. With `repeatable`, the steps wait for each plan."""
    figures, random = Figures(), np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        cell = ROBOTS[name](Path(folder))
        (path := Path(folder, "robot.json")).write_text(json.dumps({"robot": cell.entry, "problems": []}))
        file = komo.load_problems(next(iter(write_problems(Path(folder), kinds, count, seed, [name])), path))
    planner = komo.Planner(file.robot, file.group, {"deadline": 120} if repeatable else {})
    referee = Referee(cell.robot, planner.joint_names)

    def play(what, request, scenario, *more, **options):
        run = Run(planner, request, plan=at_once(planner) if repeatable else None, **options)
        with run.servo:
            outcome = scenario(cell, run, *more)
        unproven = [command.message for command in run.commands if not command.proven]
        if faults := unproven + [violation.text for violation in run.violations(referee)]:
            figures.faults.append(f"{name}, {what}: {faults[0]}")
        figures.step_times += run.step_times
        return outcome

    figures.track_error = play("track", komo.Request(cell.home), track)
    figures.slide = play("slide", komo.Request(cell.home, scene=komo.Scene([table_under(cell)])), slide)
    for index, problem in enumerate(file.ids):
        request = file.request(index)
        figures.reached.append(play(f"reach {problem}", request, reach, request.goal))
        play(f"hostile {problem}", request, hostile, random, steps, go_round=not repeatable)
    return figures


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=12, help="problems of each kind; its robots take turns")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--robots", nargs="+", choices=SERVOED, default=SERVOED)
    flags, faults = parser.parse_args(arguments), []
    print("| robot | faulty runs | tracking, mm | slide along | slide away | reached | step, ms | 99th percentile |")
    print("| --- " * 8 + "|")
    for name in flags.robots:
        own = run_robot(name, flags.count, flags.seed, flags.kinds)
        median, tail = 1e3 * np.percentile(own.step_times, [50, 99])
        print(
            f"| {name} | {len(own.faults)} of {2 + 2 * len(own.reached)} | {1e3 * own.track_error:.2f} "
            f"| {own.slide[0]:.2f} | {own.slide[1]:.2f} | {sum(own.reached)} of {len(own.reached)} "
            f"| {median:.2f} | {tail:.2f} |"
        )
        faults += own.faults
    print(*faults, sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main())
