"""A MoveIt config package for example-robot-data's Panda, laid out as the Setup Assistant does it."""

import json
import sysconfig
from pathlib import Path

import pytest

from support import needs

ARM = [f"panda_joint{i}" for i in range(1, 8)]
FINGERS = ["panda_finger_joint1", "panda_finger_joint2"]
READY = [0.0, -0.785, 0.0, -2.356, 0.0, 1.571, 0.785]


def panda_config(parent):
    """Write the package, and return its folder."""
    needs("cmeel")
    share = Path(sysconfig.get_path("purelib"), "cmeel.prefix/share/example-robot-data/robots/panda_description")
    if not share.is_dir():
        pytest.skip("example-robot-data is not installed")
    (config := parent / "panda_moveit_config/config").mkdir(parents=True)
    (parent / "example-robot-data").symlink_to(share.parents[1])
    ready = "".join(f'<joint name="{name}" value="{value}"/>' for name, value in zip(ARM, READY, strict=True))
    added = f"""<group_state name="ready" group="arm">{ready}</group_state>
        <virtual_joint name="virtual" type="fixed" parent_frame="world" child_link="panda_link0"/></robot>"""
    (config / "panda.srdf").write_text((share / "srdf/panda.srdf").read_text().replace("</robot>", added))
    controllers = {
        "arm_controller": {"type": "FollowJointTrajectory", "action_ns": "follow_joint_trajectory", "joints": ARM},
        "hand_controller": {"type": "GripperCommand", "action_ns": "gripper_cmd", "joints": FINGERS[:1]},
    }
    urdf = {"package": "example-robot-data", "relative_path": "robots/panda_description/urdf/panda.urdf"}
    limits = {name: {"has_acceleration_limits": True, "max_acceleration": 10.0} for name in (*ARM, FINGERS[0])}
    documents = {
        "../.setup_assistant": {
            "moveit_setup_assistant_config": {"urdf": urdf, "srdf": {"relative_path": "config/panda.srdf"}}
        },
        "joint_limits.yaml": {"joint_limits": limits},
        "kinematics.yaml": {"arm": {"kinematics_solver": "kdl_kinematics_plugin/KDLKinematicsPlugin"}},
        "moveit_controllers.yaml": {
            "moveit_simple_controller_manager": {"controller_names": list(controllers), **controllers}
        },
        "ros2_controllers.yaml": {"controller_manager": {}},
    }
    for name, document in documents.items():
        (config / name).write_text(json.dumps(document))
    return config.parent
