"""Two arms move at once, each for a client of its own. Both want the middle of the table, so one waits for the other.

It starts the planner node and the fake hardware, in a namespace of their own, so that it can move no real robot.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import rclpy
from komo_interfaces.action import MoveTo
from komo_interfaces.msg import Status
from rclpy.action import ActionClient
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import JointState

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
NAMESPACE = f"/arms_at_once_{os.getpid()}"
SIDES = {"left": 1, "right": -1}
PLACES = {
    "feeder": (0.8, 0.6),
    "middle": (-0.7, -0.8),
    "tray": (1.4, -0.5),
}  # of the left arm; the right one mirrors it


def arm(side: str) -> str:
    """Return the URDF of a two-axis arm that swings over the table."""
    text, parent, origin = "", "table", f"0 {0.5 * SIDES[side]} 0"
    for joint in (f"{side}_shoulder", f"{side}_elbow"):
        text += f"""
        <link name="{joint}_link"><collision><origin xyz="0.15 0 0"/>
          <geometry><box size="0.3 0.05 0.05"/></geometry></collision></link>
        <joint name="{joint}" type="revolute">
          <parent link="{parent}"/><child link="{joint}_link"/><origin xyz="{origin}"/><axis xyz="0 0 1"/>
          <limit lower="-2" upper="2" velocity="3" effort="50"/></joint>"""
        parent, origin = f"{joint}_link", "0.3 0 0"
    return text


def group(side: str) -> str:
    """Return an arm's part of the SRDF."""
    return f"""<group name="{side}"><chain base_link="table" tip_link="{side}_elbow_link"/></group>
        <disable_collisions link1="{side}_shoulder_link" link2="{side}_elbow_link" reason="Adjacent"/>"""


async def work(side: str, client: ActionClient) -> list[int]:
    """Visit the places in turn, as if there were no other arm."""
    codes, waited = [], set()

    def hear(message: MoveTo.Impl.FeedbackMessage) -> None:
        if (whom := message.feedback.waiting_for) and whom not in waited:
            waited.add(whom)
            print(f"{side} waits for {whom}")

    for place, angles in PLACES.items():
        joints = JointState(name=[f"{side}_shoulder", f"{side}_elbow"], position=[SIDES[side] * q for q in angles])
        goal = await client.send_goal_async(MoveTo.Goal(group=side, joint_goal=joints, execute=True), hear)
        status = (await goal.get_result_async()).result.status
        print(f"{side} to the {place}: {status.message}")
        codes.append(status.code)
    return codes


QUICK = {"has_acceleration_limits": True, "max_acceleration": 12.0}
FILES = {
    "urdf": f'<robot name="pair"><link name="table"/>{arm("left")}{arm("right")}</robot>',
    "srdf": f'<robot name="pair">{group("left")}{group("right")}</robot>',
    "joint_limits": json.dumps({"joint_limits": {f"{s}_{j}": QUICK for s in SIDES for j in ("shoulder", "elbow")}}),
}

with tempfile.TemporaryDirectory() as folder:
    flags = ["--ros-args", "-r", f"__ns:={NAMESPACE}", "-p", "group:=left"]
    for name, text in FILES.items():
        (path := Path(folder, name)).write_text(text)
        flags += ["-p", f"{name}:={path}"]
    programs = ("komo_ros.ros.fake_hardware", "komo_ros.ros.planner_main")
    nodes = [subprocess.Popen([sys.executable, "-m", program, *flags]) for program in programs]
    rclpy.init(args=[], context=(context := rclpy.Context()))
    try:
        node, executor = (
            rclpy.create_node("cell", namespace=NAMESPACE, context=context),
            SingleThreadedExecutor(context=context),
        )
        executor.add_node(node)
        clients = {side: ActionClient(node, MoveTo, "komo_planner/move_to") for side in SIDES}
        assert all(client.wait_for_server(900) for client in clients.values())  # the first start compiles
        executor.spin_until_future_complete(rclpy.Future(), 1.0)  # for the first joint states to reach the planner
        tasks = [executor.create_task(work, side, client) for side, client in clients.items()]
        for task in tasks:
            executor.spin_until_future_complete(task)
    finally:
        for process in nodes:
            process.terminate()
            process.wait()
        context.shutdown()

assert all(task.result() == [Status.SUCCESS] * len(PLACES) for task in tasks)
