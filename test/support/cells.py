"""The planner on a controller that misbehaves on demand: the fake hardware, or ros2_control where it is installed."""

import importlib.util
import json
import time
from pathlib import Path

import numpy as np
import pytest
from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from komo_interfaces.action import MoveTo
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import JointState
from std_msgs.msg import String
from trajectory_msgs.msg import JointTrajectory

from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.ros.base.from_messages import seconds

from support import LEFT, RIGHT
from support.rig import JOINTS, PATIENT, Rig, expect, state
from support.ros_harness import LATCHED, until

HAS_ACTIONS = importlib.util.find_spec("control_msgs") is not None
try:
    MANAGER = Path(get_package_prefix("controller_manager"), "lib/controller_manager")
except PackageNotFoundError:
    MANAGER = None
NEEDS_ACTIONS = pytest.mark.skipif(not HAS_ACTIONS, reason="control_msgs is not installed")
NEEDS_MANAGER = pytest.mark.skipif(MANAGER is None, reason="ros2_control is not installed")
KINDS = [
    "fake topic",
    pytest.param("fake action", marks=NEEDS_ACTIONS),
    pytest.param("real topic", marks=NEEDS_MANAGER),
    pytest.param("real action", marks=NEEDS_MANAGER),
]
STEP = 0.005  # radians by which a brake or a new plan may miss the arm
ARM = {"arm_controller": JOINTS, "hand_controller": ("gripper",)}


def controllers_file(folder, controllers, grippers=()):
    entries = {
        name: {"type": "GripperCommand" if name in grippers else "FollowJointTrajectory", "joints": list(joints)}
        for name, joints in controllers.items()
    }
    (path := folder / "moveit_controllers.yaml").write_text(
        json.dumps({"moveit_simple_controller_manager": {"controller_names": list(entries), **entries}})
    )
    return path


def start_ros2_control(
    domain, client, folder, controllers, grippers=(), urdf=DEMO_ROBOT["urdf"], inactive=(), start=None, **manager
):
    """Start the controller manager on mock hardware, at `start` or else LEFT, and activate the controllers."""
    joints = "".join(
        f'<joint name="{name}"><command_interface name="position"/><state_interface name="velocity"/>'
        f'<state_interface name="position"><param name="initial_value">{value}</param></state_interface></joint>'
        for name, value in (start.items() if start else zip((*JOINTS, "gripper"), (*LEFT, 0.0), strict=True))
    )
    plugin = '<plugin>mock_components/GenericSystem</plugin><param name="calculate_dynamics">true</param>'
    hardware = f'<ros2_control name="mock" type="system"><hardware>{plugin}</hardware>{joints}</ros2_control></robot>'
    types = {"states": {"type": "joint_state_broadcaster/JointStateBroadcaster"}}
    settings = {"controller_manager": {"ros__parameters": {"update_rate": 100, **manager}}}
    for name, own in controllers.items():
        if name in grippers:
            types[name], values = (
                {"type": "position_controllers/GripperActionController"},
                {"joint": own[0], "goal_tolerance": 1e-3},
            )
        else:
            types[name] = {"type": "joint_trajectory_controller/JointTrajectoryController"}
            values = {
                "joints": list(own),
                "command_interfaces": ["position"],
                "state_interfaces": ["position", "velocity"],
            }
        settings[name] = {"ros__parameters": values}
    settings["controller_manager"]["ros__parameters"] |= types
    (folder / "control.yaml").write_text(json.dumps(settings))
    running = domain.run([MANAGER / "ros2_control_node", "--ros-args", "--params-file", folder / "control.yaml"])
    client.publisher(String, "robot_description", LATCHED).publish(
        String(data=Path(urdf).read_text().replace("</robot>", hardware))
    )
    for names in filter(
        None, ([name for name in types if name not in inactive], inactive and [*inactive, "--inactive"])
    ):
        spawner = domain.run([MANAGER / "spawner", *names, "-p", folder / "control.yaml"])
        assert spawner.process.wait(120) == 0, spawner.output() + running.output()
    return running


class Cell(Rig):
    """`kind` is one of KINDS. `states` fills with what the robot reports, and `commands` with what is on the topic."""

    def __init__(
        self, domain, folder, kind, controllers=ARM, grippers=(), robot=DEMO_ROBOT, manager=None, **parameters
    ):
        self.real, self.action, self._sliders = "real" in kind, "action" in kind, {}
        named = {"controllers_file": controllers_file(folder, controllers, grippers)}
        # Where control_msgs is installed, only a controller without a name is commanded on its topic.
        unnamed = HAS_ACTIONS and not self.action
        self.topic = f"{next(iter(controllers))}/joint_trajectory"
        remap = ("-r", f"~/joint_trajectory:=/{self.topic}") * unnamed
        super().__init__(domain, robot | PATIENT | ({} if unnamed else named) | parameters, *remap)
        if self.real:
            self.hardware = start_ros2_control(
                domain, self.client, folder, controllers, grippers, robot["urdf"], **manager or {}
            )
        else:
            self.hardware = domain.start("fake_hardware", robot | named | {"initial_state": "aside"})
        self.commands, self.top_speed = [], 0.0
        self.client.node.create_subscription(
            JointTrajectory, self.topic, lambda message: self.commands.append((time.time(), message)), 10
        )
        self.states = self.listen(JointState, "joint_states", 1000)
        until(lambda: self.states)
        self.await_state()

    def trouble(self, **values):
        assert self.set("komo_fake_hardware", **values).successful

    def slide(self, pace, controller="arm_controller"):
        """Move the speed slider."""
        if not self.real:
            return self.trouble(speed_scaling=pace)
        from control_msgs.msg import SpeedScalingFactor

        if controller not in self._sliders:
            qos = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._sliders[controller] = self.client.publisher(
                SpeedScalingFactor, f"{controller}/speed_scaling_input", qos
            )
        self._sliders[controller].publish(SpeedScalingFactor(factor=pace))
        return time.sleep(0.05)

    def activate(self, active, controller="arm_controller"):
        if not self.real:
            self.trouble(inactive="" if active else controller)
            now = time.time()  # it takes effect in the next cycle
            return until(lambda: seconds(self.states[-1].header.stamp) > now)
        from controller_manager_msgs.srv import SwitchController

        switch = {"activate_controllers" if active else "deactivate_controllers": [controller]}
        return self.client.ask(SwitchController, "controller_manager/switch_controller", strictness=1, **switch)

    def position(self, joint="joint1"):
        last = self.states[-1]
        return last.position[last.name.index(joint)]

    def track(self, joint="joint1"):
        """Return the stamps and positions since the states were last cleared."""
        return np.array([(seconds(s.header.stamp), s.position[s.name.index(joint)]) for s in self.states[:]]).T

    def steps(self):
        """Return when joint1 was commanded each move, and how much of that the speeds before and after leave open.

        A state shows the command of the cycle before, and some states are lost. So a move took either the interval
        in which it shows or the one before, and a cycle that comes late is no step.
        """
        stamps, positions = self.track()
        spans, moves = np.diff(stamps), np.diff(positions)[1:]
        low, high = np.sort([moves / spans[1:], moves / spans[:-1]], axis=0)
        excess = np.maximum(low[1:-1] - np.maximum(high[:-2], high[2:]), np.minimum(low[:-2], low[2:]) - high[1:-1])
        return stamps[2:-2], np.maximum(excess, 0) * np.minimum(spans[1:-2], spans[2:-1])

    def assert_no_step(self):
        """The swing has no step, beyond the way made while a busy machine kept a command from the cycle it was for.

        Only the topic shows that cycle, as the stamp of a command whose points begin before it.
        """
        times, steps = self.steps()
        first = times[(steps > STEP).argmax()]
        late = [
            abs(first - seconds(command.header.stamp))
            for heard, command in self.commands
            if command.points[0].time_from_start.sec < 0 and first < heard + 0.2
        ]
        assert steps.max() < STEP + self.top_speed * min(late, default=0.0)

    def go_left(self):
        expect(self.move(joint_goal=state(LEFT), execute=True))

    def swing(self, passing=-0.8, feedback=None, home=True, **fields):
        """Go to LEFT, and return the handle and result of a swing to RIGHT once joint1 is `passing` a value."""
        if home:
            self.go_left()
        del self.states[:-1], self.commands[:]
        goal = MoveTo.Goal(**{"joint_goal": state(RIGHT), "execute": True, "velocity_scaling": 0.4} | fields)
        sent, self.top_speed = self.client.send(goal, feedback), 2.0 * goal.velocity_scaling
        until(lambda: self.position() > passing or sent[1].done())
        return sent

    def assert_rests(self):
        """The robot does not move again, even once nothing holds it back."""
        time.sleep(0.03)
        here = self.position()
        self.slide(1.0)
        time.sleep(0.4)
        assert self.position() == pytest.approx(here, abs=1e-3)
