"""A planner in its own process, a client, and what the node's tests send and check."""

import array
import contextlib
import threading

import numpy as np
from komo_interfaces.action import MoveTo
from komo_interfaces.msg import SceneUpdate
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import JointState, PointCloud2, PointField
from std_msgs.msg import Header

import komo_ros as komo
from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.ros.base import to_messages

from support import LEFT, RIGHT
from support.ros_harness import joint_state, until

JOINTS = tuple(f"joint{i}" for i in range(1, 8))
PATIENT = {"deadline": 120, "state_timeout": 30, "process_timeout": 30}  # a slow machine changes no outcome


def state(q, **fields):
    return joint_state(dict(zip(JOINTS, q, strict=True)), **fields)


def at(position, frame="", orientation=(0, 0, 0, 1)):
    return to_messages.stamped(komo.Pose(position, orientation), frame)


def obstacle(source, frame=""):
    return to_messages.obstacle(source, frame)


def ball(name, position, radius=0.05, frame=""):
    return obstacle(komo.Obstacle(name, komo.Sphere(radius), komo.Pose(position)), frame)


def cloud(points, frame="base"):
    rows = np.c_[np.zeros(len(points)), points].astype("<f4")
    fields = [
        PointField(name=name, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, name in enumerate("ixyz")
    ]
    data = array.array("B", rows.tobytes())
    return PointCloud2(
        header=Header(frame_id=frame),
        height=1,
        width=len(rows),
        fields=fields,
        point_step=16,
        row_step=len(data),
        data=data,
    )


def image_cloud(points, frame):
    """Return an organised cloud of points (height, width, 3)."""
    message = cloud(points.reshape(-1, 3), frame)
    message.height, message.width, message.row_step = *points.shape[:2], message.point_step * points.shape[1]
    return message


def swing(**fields):
    return MoveTo.Goal(**{"start": state(LEFT), "joint_goal": state(RIGHT), **fields})


def endless():
    return swing(parameters=["iterate=1000", "steps=2000"])


def expect(answer, status=Status.SUCCESS, words=""):
    assert answer.status.code == status and words in answer.status.message, answer.status
    return answer


def curve(message):
    rows = (
        np.array([getattr(p, part) for p in message.points]) for part in ("positions", "velocities", "accelerations")
    )
    times = [p.time_from_start.sec + 1e-9 * p.time_from_start.nanosec for p in message.points]
    return komo.Trajectory(message.joint_names, times, *rows)


def result_of(answer):
    return komo.Result(
        status=Status(answer.status.code),
        message=answer.status.message,
        trajectory=curve(answer.trajectory),
        clearance=answer.report.clearance,
    )


class Rig:
    def __init__(self, domain, parameters, *arguments, **environment):
        self.domain, self.planner, self.client = (
            domain,
            domain.start("planner_main", parameters, *arguments, **environment),
            domain.client(),
        )
        self.client.await_planner(self.planner)
        self.move, self.call, self.listen = self.client.move, self.client.call, self.client.listen

    def update(self, status=Status.SUCCESS, words="", **changes):
        return expect(self.call("update_scene", update=SceneUpdate(**changes)), status, words)

    def reset(self):
        self.update(clear=True)
        assert "Traceback" not in self.planner.output()

    def set(self, node="komo_planner", **values):
        parameters = [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]
        return self.client.ask(SetParameters, f"{node}/set_parameters", parameters=parameters).results[0]

    def add_hardware(self, initial_state="aside"):
        """Start the fake hardware. Return it, and the list of its states."""
        hardware = self.domain.start("fake_hardware", DEMO_ROBOT | {"initial_state": initial_state})
        states = self.listen(JointState, "joint_states")
        until(lambda: states and self.call("check_state").status.code != Status.NO_ROBOT_STATE)
        return hardware, states

    @contextlib.contextmanager
    def publishing(self, message, qos=10):
        """Publish a joint state, which the test may change, fifty times a second."""
        publisher, done = self.client.publisher(JointState, "joint_states", qos), threading.Event()

        def repeat():
            while not done.wait(0.02):
                publisher.publish(message)

        (thread := threading.Thread(target=repeat)).start()
        try:
            yield message
        finally:
            done.set()
            thread.join()

    def await_state(self, status=Status.SUCCESS, words=""):
        until(lambda: (said := self.call("check_state").status).code == status and words in said.message)
