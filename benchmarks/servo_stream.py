"""Stream targets to the node's servo: the largest step of the arm, how it ends, and the time to a command.

It uses ros2_control where that is installed, and else the fake hardware. A step is the part of a cycle's move of the
first joint that its speeds before and after do not explain. A pause is a wait, as after a late tick.
"""

import argparse
import contextlib
import gc
import itertools
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from komo_interfaces.msg import ServoStatus
from sensor_msgs.msg import PointCloud2
from stops import room

import komo_ros as komo
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.ros.base.from_messages import seconds

from ros_harness import Client, Domain, cells, rig, servo_client, until

ARM = Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
FIRST = komo.Pose.from_matrix(ARM.transform("tool", cells.LEFT))
SWING = 0.8  # radians a second
PROBE = 0.5  # seconds from one start of the last joint to the next


def load_the_node():
    """Be another client, which sends a million points each second, while a plan of its own never ends."""
    client = Client(int(os.environ["ROS_DOMAIN_ID"])).await_planner()
    topic, cloud = client.publisher(PointCloud2, "komo_planner/point_cloud"), room(1_000_000)
    handle, plan = client.send(rig.endless())
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            topic.publish(cloud)
            handle, plan = client.send(rig.endless()) if plan.done() else (handle, plan)
            time.sleep(1.0)
    client.cancel(handle)
    sys.exit()


def place(elapsed):
    """Return where the target is on a figure of eight, at up to 0.27 m/s."""
    fade = np.clip(elapsed, 0, 1) ** 2 * (3 - 2 * np.clip(elapsed, 0, 1))
    return FIRST.position + fade * np.array([0.15 * np.sin(1.5 * elapsed), 0.05 * np.sin(3 * elapsed), 0.0])


def begin(servo):
    """Start the servo at LEFT, and forget what was recorded before."""
    servo.stop()
    servo.cell.go_left()
    rig.expect(servo.start())
    del servo.cell.states[:-1], servo.cell.commands[:], servo.statuses[:-1]


def smoothness(servo):
    """Return words about what was recorded."""
    codes = [code for code, _ in itertools.groupby(status.code for status in servo.statuses)]
    pauses = codes.count(ServoStatus.WAITING)
    failures = [status.message for status in servo.statuses if status.code == ServoStatus.FAILED]
    return "; ".join([f"largest step {1e3 * servo.cell.steps()[1].max():.2f} mrad, {pauses} pause(s)", *failures[:1]])


def track(servo, duration):
    """Follow a moving pose that is sent at 100 Hz."""

    def target():
        message = rig.at(place((now := time.time()) - began), "", FIRST.orientation)
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(round(now * 1e9), 10**9)
        return message

    begin(servo)
    began = time.time()
    with servo.sending("pose", target, 0.01):
        time.sleep(duration)
        states = servo.cell.states[:]
    q = np.array([[state.position[state.name.index(name)] for name in ARM.joint_names] for state in states])
    wanted = [place(seconds(state.header.stamp) - began) for state in states]
    errors = 1e3 * np.linalg.norm(ARM.frame("tool", q).position - wanted, axis=1)
    return f"{smoothness(servo)}; error {np.median(errors):.2f} mm, and {np.percentile(errors, 99):.2f} at 99 %"


def interrupted(servo, interrupt):
    """Swing the first joint, and say how it comes to rest once something has happened and the targets have ceased."""
    begin(servo)
    with servo.sending("jog", servo_client.jog(joint1=SWING), 0.01):
        until(lambda: servo.cell.position() > cells.LEFT[0] + 0.4)
        interrupt()
        began, here = time.time(), servo.cell.position()
    time.sleep(2.0)
    stamps, positions = servo.cell.track()
    rests = stamps[np.flatnonzero(np.abs(positions - positions[-1]) > 1e-5)[-1] + 1]
    assert stamps[-1] - rests > 0.5, "the arm did not come to rest"
    return f"rests after {1e3 * (rests - began):.0f} ms and {positions[-1] - here:.3f} rad; {smoothness(servo)}"


def latency(servo, duration, prepare=lambda: None):
    """Start the last joint again and again, at any moment of a cycle, while the first swings to and fro.

    A command counts from its stamp, which is taken as it is sent, since this client may hear it late.
    """
    begin(servo)
    prepare()
    del servo.statuses[:-1]
    random, began, sent, jogs = np.random.default_rng(0), time.time(), [], servo.topics["jog"]
    while (now := time.time()) < began + duration:
        probe, phase = divmod(now - began, PROBE)
        speed = 0.2 * (-1) ** probe * (phase < PROBE / 10)
        message = servo_client.jog(joint1=SWING * np.sin(2 * (now - began)), joint7=speed)
        sent += [time.time()] * (len(sent) <= probe and bool(speed))
        jogs.publish(message)
        time.sleep(random.uniform(0.005, 0.015))
    delays, commands = [], [(seconds(each.header.stamp), each.points) for _, each in servo.cell.commands[:]]
    for when in sent:
        for stamp, points in (each for each in commands if when < each[0] < when + PROBE):
            moving = [abs(point.velocities[6]) > 1e-3 for point in points]
            if any(moving) and not moving[0]:
                delays.append((stamp - when, stamp + seconds(points[moving.index(True) - 1].time_from_start) - when))
                break
    stamped, starts = 1e3 * np.percentile(delays, [50, 99, 100], axis=0).T
    figures = "a command after {:.1f} ms, {:.1f} at 99 %, {:.1f} at most".format(*stamped)
    figures += f", which begins after {starts[0]:.0f} ms ({len(delays)} of {len(sent)} targets)"
    return f"{figures}; {smoothness(servo)}"


def measure(duration, events):
    """Print a row for each event. The last kills the node."""
    with Domain() as domain, tempfile.TemporaryDirectory() as folder:
        kind = "real action" if cells.MANAGER else "fake topic"
        cell = cells.Cell(domain, Path(folder), kind, state_timeout=1.0)
        servo = servo_client.ServoClient(cell)

        def slowed():
            cell.slide(0.5)
            try:
                return track(servo, duration / 4)
            finally:
                cell.slide(1.0)

        def loaded():
            def prepare():
                others.append(domain.run([sys.executable, __file__, "--load"]))
                until(lambda: cell.update().obstacles)
                servo.says(ServoStatus.NO_TARGET)

            others = []
            outcome = latency(servo, duration / 2, prepare)
            others[0].end(signal.SIGINT)
            cell.update(clear=True)
            return outcome

        def kill():
            for pid in (cell.planner.control_pid(), cell.planner.process.pid):
                os.kill(pid, signal.SIGKILL)

        runs = {
            "stream": lambda: track(servo, duration),
            "slowed": slowed,
            "ended": lambda: interrupted(servo, lambda: None),
            "latency": lambda: latency(servo, duration / 2),
            "loaded": loaded,
            "killed": lambda: interrupted(servo, kill),
        }
        for event in (name for name in runs if name in events):
            print(f"| {kind.split()[0]} | {event} | {runs[event]()} |", flush=True)


if __name__ == "__main__":
    EVENTS = ["stream", "slowed", "ended", "latency", "loaded", "killed"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60.0, help="of the stream; the other events are shorter")
    parser.add_argument("--events", nargs="+", choices=EVENTS, default=EVENTS)
    parser.add_argument("--load", action="store_true", help="only be the other client of the event 'loaded'")
    asked = parser.parse_args()
    if asked.load:
        load_the_node()
    gc.disable()  # a walk through the recorded messages would hold the targets up
    print("| controller | event | outcome |\n| --- | --- | --- |")
    measure(asked.seconds, asked.events)
