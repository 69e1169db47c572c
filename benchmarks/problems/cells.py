"""The robots that problems are made for: the demo arm, a pair of them, and arms of example-robot-data."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import distribution
from math import pi
from xml.etree import ElementTree

import yaml

from referee import Description, read_description
from robot_flags import DEMO_ROBOT


@dataclass(frozen=True)
class Gripper:
    group: str
    joint: str
    fingers: tuple[str, ...]
    position: Callable[[float], float]  # of the joint, for metres between the fingers


@dataclass(frozen=True)
class Arm:
    tool: str  # a frame whose z axis points out of the hand
    home: dict[str, float]  # all its joints, with the tool pointing down in front of the base
    group: str | None = None
    gripper: Gripper | None = None  # without one, it holds parts by suction


@dataclass(frozen=True)
class Cell:
    entry: dict[str, str]  # the `robot` of a problem file
    arms: tuple[Arm, ...]
    robot: Description = field(init=False)

    def __post_init__(self):
        vars(self)["entry"] = entry = {key: str(value) for key, value in self.entry.items()}
        vars(self)["robot"] = read_description(entry["urdf"], entry.get("srdf"), entry.get("joint_limits"))

    @property
    def joint_names(self):
        """The planned joints."""
        return [name for arm in self.arms for name in arm.home]

    @property
    def home(self):
        """The state with every arm at home and every gripper open."""
        state = {arm.gripper.joint: arm.gripper.position(0.08) for arm in self.arms if arm.gripper}
        return state | {name: value for arm in self.arms for name, value in arm.home.items()}


def custom_cell(entry, joint_names, tool):
    """Return any arm, for reaches alone."""
    return Cell(entry, (Arm(tool, dict.fromkeys(joint_names, 0.0)),))


def _numbered(prefix, *values):
    return {f"{prefix}{number}": value for number, value in enumerate(values, 1)}


def _demo_arm(prefix=""):
    fingers = (f"{prefix}left_finger", f"{prefix}right_finger")
    gripper = Gripper(f"{prefix}gripper", f"{prefix}gripper", fingers, lambda width: 0.041 - width / 2)
    return Arm(f"{prefix}tool", _numbered(f"{prefix}joint", 0, 0.2, 0, 1.6, 0, pi - 1.8, 0), f"{prefix}arm", gripper)


def _demo(_folder):
    return Cell(DEMO_ROBOT, (_demo_arm(),))


def _installed(folder, package, urdf, srdf, arm):
    """Return an arm of example-robot-data. Its files limit no acceleration, so a limit is written into `folder`."""
    share = distribution("example-robot-data").locate_file(f"cmeel.prefix/share/example-robot-data/robots/{package}")
    joints = [*arm.home, *([arm.gripper.joint] if arm.gripper else [])]
    limits = {name: {"has_acceleration_limits": True, "max_acceleration": 10.0} for name in joints}
    (path := folder / f"{package}_limits.yaml").write_text(json.dumps({"joint_limits": limits}))
    entry = {"urdf": share / "urdf" / urdf, "srdf": share / "srdf" / srdf, "joint_limits": path}
    return Cell(entry | ({"group": arm.group} if arm.group else {}), (arm,))


def _panda(folder):
    gripper = Gripper("hand", "panda_finger_joint1", ("panda_leftfinger", "panda_rightfinger"), lambda width: width / 2)
    arm = Arm("panda_hand_tcp", _numbered("panda_joint", 0, -0.2, 0, -2.0, 0, 1.8, pi / 4), "arm", gripper)
    return _installed(folder, "panda_description", "panda.urdf", "panda.srdf", arm)


def _ur5(folder):
    home = {"shoulder_pan": 0, "shoulder_lift": -pi / 2, "elbow": pi / 2, "wrist_1": -pi / 2, "wrist_2": -pi / 2}
    arm = Arm("tool0", {f"{name}_joint": value for name, value in (home | {"wrist_3": 0}).items()})
    return _installed(folder, "ur_description", "ur5_robot.urdf", "ur5.srdf", arm)


def _xarm7(folder):
    arm = Arm("link_eef", _numbered("joint", 0, 0, 0, pi / 2, 0, pi / 2, 0), "xarm7")
    return _installed(folder, "xarm_description", "xarm7.urdf", "xarm7.srdf", arm)


def _renamed(path, prefix):
    """Return the elements of a URDF or an SRDF, with a prefix on every name."""
    root = ElementTree.parse(path).getroot()
    for element in root.iter():
        for key in {"name", "link", "joint", "group", "link1", "link2", "base_link", "tip_link"} & {*element.attrib}:
            element.set(key, prefix + element.get(key))
    return "".join(ElementTree.tostring(element, "unicode") for element in root)


def _two_arms(folder):
    """Two demo arms, side by side and 0.8 m apart."""
    urdf, limits = '<link name="floor"/>', {}
    srdf = '<group name="both"><group name="left_arm"/><group name="right_arm"/></group>'
    for prefix, y in (("left_", 0.4), ("right_", -0.4)):
        urdf += _renamed(DEMO_ROBOT["urdf"], prefix)
        urdf += f"""<joint name="{prefix}mount" type="fixed">
            <parent link="floor"/><child link="{prefix}base"/><origin xyz="0 {y} 0"/></joint>"""
        srdf += _renamed(DEMO_ROBOT["srdf"], prefix)
        own = yaml.safe_load(DEMO_ROBOT["joint_limits"].read_text())["joint_limits"]
        limits |= {prefix + name: value for name, value in own.items()}
    entry = {key: folder / f"two_arms{DEMO_ROBOT[key].suffix}" for key in ("urdf", "srdf", "joint_limits")}
    entry["urdf"].write_text(f'<robot name="two_arms">{urdf}</robot>')
    entry["srdf"].write_text(f'<robot name="two_arms">{srdf}</robot>')
    entry["joint_limits"].write_text(json.dumps({"joint_limits": limits}))
    return Cell(entry | {"group": "both"}, (_demo_arm("left_"), _demo_arm("right_")))


# Each takes a folder for the files that it has to write.
ROBOTS = {"demo": _demo, "panda": _panda, "ur5": _ur5, "xarm7": _xarm7, "two_arms": _two_arms}
