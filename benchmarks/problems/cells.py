"""The robots that problems are made for: the demo arm, arms of example-robot-data, and cells built of those."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib.metadata import distribution
from math import pi
from pathlib import Path
from xml.etree import ElementTree

import yaml

from referee import Description, read_description
from robot_flags import DEMO_ROBOT


def described(entry):
    """Return the referee's description of the `robot` of a problem file."""
    return read_description(**{key: value for key, value in entry.items() if key != "group"})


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
    entry: dict[str, object]  # the `robot` of a problem file
    arms: tuple[Arm, ...]
    robot: Description = field(init=False)

    def __post_init__(self):
        vars(self)["entry"] = entry = json.loads(json.dumps(self.entry, default=str))
        vars(self)["robot"] = described(entry)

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


def _examples():
    return distribution("example-robot-data").locate_file("cmeel.prefix/share/example-robot-data")


def _installed(folder, package, urdf, srdf, arm):
    """Return an arm of example-robot-data. Its files limit no acceleration, so a limit is written into `folder`."""
    share = _examples() / "robots" / package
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


def _mounted(make, gravity_direction):
    """Return the maker of an arm that hangs on a wall or a ceiling."""

    def mounted(folder):
        cell = make(folder)
        return replace(cell, entry=cell.entry | {"gravity_direction": gravity_direction})

    return mounted


_TORCH_AND_POSITIONER = """
<link name="torch">
  <collision><origin xyz="0 0 -0.06"/><geometry><cylinder radius="0.005" length="0.11"/></geometry></collision></link>
<joint name="torch_mount" type="fixed"><parent link="{tool}"/><child link="torch"/><origin xyz="0 0 0.145"/></joint>
<link name="cradle"/>
<link name="plate">
  <collision><origin xyz="0 0 -0.01"/><geometry><cylinder radius="0.12" length="0.02"/></geometry></collision></link>
<joint name="tilt" type="revolute"><parent link="{root}"/><child link="cradle"/><origin xyz="0.5 0 0.1"/>
  <axis xyz="0 1 0"/><limit lower="-1.6" upper="1.6" velocity="1" effort="100"/></joint>
<joint name="turn" type="revolute"><parent link="cradle"/><child link="plate"/><origin xyz="0 0 0.05"/>
  <axis xyz="0 0 1"/><limit lower="-6.3" upper="6.3" velocity="1.5" effort="50"/></joint>
"""


def _welder(make, root):
    """Return the maker of an arm with a torch, in front of which a positioner tilts and turns a plate."""

    def welder(folder):
        cell, positioner = make(folder), Arm("plate", {"tilt": 0.0, "turn": 0.0})
        (arm,), given = cell.arms, {key: Path(cell.entry[key]) for key in ("urdf", "srdf", "joint_limits")}
        texts = {key: path.read_text() for key, path in given.items()}
        joints = "".join(f'<joint name="{name}"/>' for name in (*arm.home, *positioner.home))
        added = {
            "urdf": _TORCH_AND_POSITIONER.format(tool=arm.tool, root=root),
            "srdf": f'<group name="cell">{joints}</group>',
        }
        texts |= {key: texts[key].replace("</robot>", f"{text}</robot>") for key, text in added.items()}
        texts["urdf"] = texts["urdf"].replace("package://example-robot-data", f"file://{_examples()}")
        limits = {name: {"has_acceleration_limits": True, "max_acceleration": 4.0} for name in positioner.home}
        limits |= yaml.safe_load(texts["joint_limits"])["joint_limits"]
        texts["joint_limits"] = json.dumps({"joint_limits": limits})
        entry = {key: folder / f"welder_{path.name}" for key, path in given.items()}
        for key, path in entry.items():
            path.write_text(texts[key])
        return Cell(entry | {"group": "cell"}, (replace(arm, tool="torch"), positioner))

    return welder


# Each takes a folder for the files that it has to write.
ROBOTS = {
    "demo": _demo,
    "panda": _panda,
    "ur5": _ur5,
    "xarm7": _xarm7,
    "two_arms": _two_arms,
    "demo_on_wall": _mounted(_demo, (1, 0, 0)),
    "ur5_on_ceiling": _mounted(_ur5, (0, 0, 1)),
    "demo_welder": _welder(_demo, "base"),
    "ur5_welder": _welder(_ur5, "world"),
}
