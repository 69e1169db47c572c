"""A client of the node's servo, on a `Cell`."""

import contextlib
import threading
import time

import numpy as np
from geometry_msgs.msg import PoseStamped, TwistStamped
from komo_interfaces.msg import ServoStatus
from komo_interfaces.srv import StartServo, StopServo
from sensor_msgs.msg import JointState

from support.rig import JOINTS
from support.ros_harness import LATCHED, until

TOPICS = {"pose": PoseStamped, "joints": JointState, "twist": TwistStamped, "jog": JointState}


def jog(**speeds):
    return JointState(name=list(speeds), velocity=[float(speed) for speed in speeds.values()])


def twist(linear, frame=""):
    message = TwistStamped()
    message.header.frame_id, vector = frame, message.twist.linear
    vector.x, vector.y, vector.z = map(float, linear)
    return message


@contextlib.contextmanager
def repeating(publisher, message, period=0.02):
    """Publish a message, or what a function gives, again and again."""
    done = threading.Event()

    def repeat():
        due = time.monotonic()
        while not done.wait(max(due - time.monotonic(), 0.0)):
            due = max(due + period, time.monotonic())
            publisher.publish(message() if callable(message) else message)

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class ServoClient:
    def __init__(self, cell):
        self.cell, client = cell, cell.client
        self.statuses = client.listen(ServoStatus, "komo_planner/servo/status", LATCHED)
        self.topics = {name: client.publisher(kind, f"komo_planner/servo/{name}", 1) for name, kind in TOPICS.items()}
        until(lambda: self.statuses)

    def start(self, **fields):
        return self.cell.client.ask(StartServo, "komo_planner/servo/start", **fields)

    def stop(self):
        return self.cell.client.ask(StopServo, "komo_planner/servo/stop")

    def sending(self, topic, message, period=0.02):
        return repeating(self.topics[topic], message, period)

    def says(self, code, words="", **fields):
        """Wait for a status from now on, or for the last."""
        first, wanted = len(self.statuses) - 1, {"code": code, **fields}

        def fits(status):
            return words in status.message and all(getattr(status, name) == value for name, value in wanted.items())

        try:
            return until(lambda: next(filter(fits, self.statuses[first:]), None))
        except TimeoutError:
            raise AssertionError(f"the last status is {self.statuses[-1]}") from None

    def measured(self):
        return np.array([self.cell.position(joint) for joint in JOINTS])
