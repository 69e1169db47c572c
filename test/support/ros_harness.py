"""Real nodes in processes of their own, and a real client, on a loopback domain that nothing else here uses.

The tests and the node's benchmarks share this.
"""

import fcntl
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import rclpy
from komo_interfaces.action import Execute, MoveTo, RunSequence
from komo_interfaces.srv import CheckState, PlanTrajectory, SolveIK, SolveIKBatch, UpdateScene
from rclpy.action import ActionClient
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import JointState

PATIENCE = 600.0  # seconds; it only keeps a broken run from hanging, and must cover a first compilation
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
SERVICES = {
    "plan_trajectory": PlanTrajectory,
    "update_scene": UpdateScene,
    "solve_ik": SolveIK,
    "solve_ik_batch": SolveIKBatch,
    "check_state": CheckState,
}


def until(condition, patience=60.0):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("what was awaited did not happen")
        time.sleep(0.005)
    return value


def wait(future):
    """Return the result of an rclpy future that another thread completes."""
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    if not done.wait(60.0):
        raise TimeoutError("no answer came")
    return future.result()


def joint_state(values, **fields):
    return JointState(name=list(values), position=[float(value) for value in values.values()], **fields)


class Running:
    """A node's process."""

    def __init__(self, command, environment):
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(command, env=environment, stdout=self._log, stderr=subprocess.STDOUT)

    def output(self):
        return os.pread(self._log.fileno(), 10**7, 0).decode(errors="replace")

    def control_pid(self):
        """The id of a planner's latest control process."""
        return int(until(lambda: re.findall(r"the control process has the id (\d+)", self.output()))[-1])

    def megabytes(self):
        """The resident memory of a planner's own process, and of its control process."""
        pages = [
            int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in (self.process.pid, self.control_pid())
        ]
        return [count * os.sysconf("SC_PAGESIZE") / 2**20 for count in pages]

    def end(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()


class Domain:
    """A domain id that a lock file reserves, with the processes and clients on it. Leaving it ends them."""

    def __init__(self):
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        for self.id in random.sample(range(1, 101), 100):
            self._lock = os.open(
                Path(tempfile.gettempdir()) / f"komo-domain-{os.getuid()}-{self.id}", os.O_CREAT | os.O_RDWR, 0o600
            )
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                os.close(self._lock)
        else:
            raise RuntimeError("no ROS domain is free")
        self.environment = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": str(self.id)}
        self._running, self._clients = [], []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for client in self._clients:
            client.close()
        for running in self._running:
            running.end()
        os.close(self._lock)

    def start(self, module, parameters, *arguments, **environment):
        """Start `planner_main` or `fake_hardware`."""
        flags = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
        command = [sys.executable, "-m", f"komo_ros.ros.{module}", "--ros-args", *flags, *arguments]
        return self.run(command, **environment)

    def run(self, command, **environment):
        """Start any program."""
        self._running.append(Running(command, os.environ | self.environment | environment))
        return self._running[-1]

    def client(self, namespace=""):
        self._clients.append(Client(self.id, namespace))
        return self._clients[-1]


class Client:
    """A node that spins in a thread, with blocking calls to the planner."""

    def __init__(self, domain_id, namespace=""):
        self._context = rclpy.Context()
        self._context.init(args=[], domain_id=domain_id)
        self.node = rclpy.create_node(f"client_{os.getpid()}_{id(self)}", namespace=namespace, context=self._context)
        self.action = ActionClient(self.node, MoveTo, "komo_planner/move_to")
        self._actions = {
            MoveTo.Goal: self.action,
            Execute.Goal: ActionClient(self.node, Execute, "komo_planner/execute"),
            RunSequence.Goal: ActionClient(self.node, RunSequence, "komo_planner/run_sequence"),
        }
        deep = QoSProfile(depth=100)
        self.services = {
            name: self.node.create_client(kind, f"komo_planner/{name}", qos_profile=deep)
            for name, kind in SERVICES.items()
        }
        self._executor, self._closing = SingleThreadedExecutor(context=self._context), False
        self._executor.add_node(self.node)
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def _spin(self):
        while not self._closing:
            self._executor.spin_once()

    def close(self):
        self._closing = True
        self._executor.create_task(lambda: None)  # a wake alone does not end spin_once
        self._thread.join()
        for action in self._actions.values():
            action.destroy()
        self.node.destroy_node()
        self._context.shutdown()

    def _in_executor(self, work):
        """rclpy's clients can lose an answer that comes while another thread is still sending the request."""
        return wait(self._executor.create_task(work))

    def await_planner(self, running=None):
        def ready():
            if running is not None and running.process.poll() is not None:
                raise RuntimeError(f"the planner has ended: {running.output()}")
            actions = all(action.server_is_ready() for action in self._actions.values())
            return actions and all(client.service_is_ready() for client in self.services.values())

        until(ready, PATIENCE)
        return self

    def listen(self, kind, topic, qos=100):
        """Return a list that fills with a topic's messages, once its publisher is matched."""
        heard = []
        subscription = self._in_executor(lambda: self.node.create_subscription(kind, topic, heard.append, qos))
        until(lambda: self.node.count_publishers(subscription.topic_name), PATIENCE)
        time.sleep(0.2)
        return heard

    def publisher(self, kind, topic, qos=10):
        """Return a publisher, once it is matched."""
        publisher = self._in_executor(lambda: self.node.create_publisher(kind, topic, qos))
        until(publisher.get_subscription_count, PATIENCE)
        time.sleep(0.2)
        return publisher

    def ask(self, kind, name, **fields):
        """Call any other service."""
        client = self._in_executor(lambda: self.node.create_client(kind, name))
        until(client.service_is_ready)
        return wait(self._in_executor(lambda: client.call_async(kind.Request(**fields))))

    def begin_call(self, name, **fields):
        request = SERVICES[name].Request(**fields)
        return self._in_executor(lambda: self.services[name].call_async(request))

    def call(self, name, **fields):
        return wait(self.begin_call(name, **fields))

    def send(self, goal, feedback=None):
        """Return the handle of any action's goal, and the future of its result."""
        action = self._actions[type(goal)]
        handle = wait(self._in_executor(lambda: action.send_goal_async(goal, feedback)))
        return handle, self.result_of(handle)

    def result_of(self, handle):
        return self._in_executor(handle.get_result_async)

    def begin_cancel(self, handle):
        return self._in_executor(handle.cancel_goal_async)

    def cancel(self, handle):
        return wait(self.begin_cancel(handle))

    def move(self, **fields):
        return wait(self.send(MoveTo.Goal(**fields))[1]).result
