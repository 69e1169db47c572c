"""Finding the files of a MoveIt config package, in the layouts that vendors ship."""

import math
import shutil
from pathlib import Path

import pytest

import komo_ros as komo
from komo_ros.description.xacro import split_arguments
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.files.moveit_config import find_config, load_cartesian_limits, load_controllers, with_config

from support.command import komo as command

ASSISTANT = """moveit_setup_assistant_config:
  control_xacro:
    command: [position]
  urdf:
    package: arm_description
    relative_path: urdf/arm.urdf
    xacro_args: "side:=left reach:=1"
  control_xacro:
    command: [position]
  srdf:
    relative_path: config/arm.srdf
"""
MOVEIT = """moveit_simple_controller_manager:
  controller_names: [arm_controller]
  arm_controller: {type: FollowJointTrajectory, joints: [joint1, joint2, joint3, joint4, joint5, joint6, joint7]}
"""
ROS2_CONTROL = """/**:
  controller_manager:
    ros__parameters:
      update_rate: 100
      states: {type: joint_state_broadcaster/JointStateBroadcaster}
      arm: {type: joint_trajectory_controller/JointTrajectoryController}
      hand: {type: position_controllers/GripperActionController}
/**/arm:
  ros__parameters: {joints: [joint1, joint2]}
hand:
  ros__parameters: {joint: gripper, max_effort: 40.0}
"""


@pytest.fixture
def package(tmp_path):
    (description := tmp_path / "vendor/checkout/urdf").mkdir(parents=True)
    (description.parent / "package.xml").write_text("<package><name>arm_description</name></package>")
    shutil.copy(DEMO_ROBOT["urdf"], description / "arm.urdf")
    (config := tmp_path / "arm_moveit_config/config").mkdir(parents=True)
    shutil.copy(DEMO_ROBOT["srdf"], config / "arm.srdf")
    shutil.copy(DEMO_ROBOT["joint_limits"], config / "joint_limits.yaml")
    (config.parent / ".setup_assistant").write_bytes(f"{ASSISTANT}  author_name: Zo\xeb\n".encode("cp1252"))
    (config / "moveit_controllers.yaml").write_text(MOVEIT)
    (config / "ros2_controllers.yaml").write_text(ROS2_CONTROL)
    (config / "kinematics.yaml").write_text("/**:\n  ros__parameters:\n    arm: {kinematics_solver: kdl}\n")
    (config / "sensors_3d.yaml").write_text("sensors: [camera]\n")
    (config / "pilz_cartesian_limits.yaml").write_text("cartesian_limits: {max_trans_vel: 1, max_rot_vel: 1.5}\n")
    return config.parent


def test_a_package_by_its_folder_or_its_name(package, monkeypatch):
    found, config = find_config(str(package)), package / "config"
    assert found.parameters == {
        "urdf": str(package.parent / "vendor/checkout/urdf/arm.urdf"),
        "xacro_arguments": "side:=left reach:=1",
        "srdf": str(config / "arm.srdf"),
        "joint_limits": str(config / "joint_limits.yaml"),
        "controllers_file": str(config / "moveit_controllers.yaml"),
        "cartesian_limits": str(config / "pilz_cartesian_limits.yaml"),
        "group": "arm",
    }
    assert load_cartesian_limits(config / "pilz_cartesian_limits.yaml") == (1, math.inf, 1.5)
    assert len(found.notes) == 1 and "sensors_3d.yaml" in found.notes[0]
    monkeypatch.setenv("ROS_PACKAGE_PATH", str(package.parent))
    assert find_config("arm_moveit_config") == find_config(str(config)) == found


def test_its_own_xacro_file_comes_first_and_arguments_come_before_all(package):
    (own := package / "config/arm.urdf.xacro").write_text("")
    assert find_config(str(package)).parameters["urdf"] == str(own)
    found = with_config(str(package), {"urdf": "mine.urdf", "group": "gripper", "xacro_arguments": "reach:=2"})[0]
    assert (found["urdf"], found["group"]) == ("mine.urdf", "gripper")
    assert found["xacro_arguments"] == "side:=left reach:=1 reach:=2"


def test_controllers_come_from_ros2_control_where_moveit_lists_none(package):
    (package / "config/moveit_controllers.yaml").write_text("moveit_controller_manager: Ros2ControlManager\n")
    arm, hand = load_controllers(package / find_config(str(package)).parameters["controllers_file"])
    assert (arm.joints, arm.action) == (("joint1", "joint2"), "arm/follow_joint_trajectory")
    assert (hand.joints, hand.action, hand.kind) == (("gripper",), "hand/gripper_cmd", "GripperCommand")
    assert hand.max_effort == 40


def test_what_is_missing_is_named(package):
    (package / ".setup_assistant").write_text(ASSISTANT.replace("arm_description", "lost_description"))
    with pytest.raises(komo.InvalidInput, match="lost_description"):
        find_config(str(package))
    (package / ".setup_assistant").unlink()
    with pytest.raises(komo.InvalidInput, match="where its URDF is"):
        find_config(str(package))
    assert "urdf" not in with_config(str(package), {}, has_description=True).parameters
    for name, words in ((package.parent, "no SRDF"), (package / "none", "no folder"), ("nowhere", "'nowhere'")):
        with pytest.raises(komo.InvalidInput, match=words):
            find_config(str(name))


def test_a_camera_in_the_package_turns_the_map_on(package):
    camera = "{sensor_plugin: occupancy_map_monitor/PointCloudOctomapUpdater, point_cloud_topic: /points}"
    (path := package / "config/sensors_3d.yaml").write_text(f"sensors: [camera]\ncamera: {camera}")
    assert (found := find_config(str(package))).parameters["sensors_3d"] == str(path) and not found.notes
    path.write_text("sensors: ['']")
    assert "sensors_3d" not in (found := find_config(str(package))).parameters and not found.notes


def test_komo_check_takes_a_package(package):
    said = command("check", f"moveit_config:={package}").stdout
    assert "planned joints of 'arm'" in said and "arm_controller (Follow" in said and "sensors_3d.yaml" in said


@pytest.mark.parametrize("options", ["--inorder ", "-i -q", "-vv --check-order", "--verbosity 2", "--verbosity=0"])
def test_xacro_s_own_options_are_no_arguments(package, options):
    (package / ".setup_assistant").write_text(ASSISTANT.replace("side:=left", f"{options} side:=left"))
    assert split_arguments(find_config(str(package)).parameters["xacro_arguments"]) == {"side": "left", "reach": "1"}
    with pytest.raises(komo.InvalidInput, match="not as '--deps'"):
        split_arguments(f"{options} --deps")


def test_files_that_planning_can_do_without_never_refuse_a_package(package):
    (kinematics := package / "config/kinematics.yaml").write_text("arm: {kinematics_solver: a, kinematics_solver: b}")
    (package / "config/sensors_3d.yaml").write_text("sensors: [camera")
    found = find_config(str(package))
    assert found.parameters["group"] == "arm" and "sensors_3d.yaml cannot be read" in found.notes[0]
    kinematics.write_text("arm: {")
    found = with_config(str(package), {"group": "arm"})
    assert found.parameters["group"] == "arm" and "kinematics.yaml cannot be read" in found.notes[1]


def test_a_key_may_repeat_unless_its_values_differ(tmp_path):
    (file := tmp_path / "a.yaml").write_text(ROS2_CONTROL.replace("hand:\n", "/**:\n hand:\n") + "  x: [1]\n  x: [1]\n")
    assert [controller.joints for controller in load_controllers(file)] == [("joint1", "joint2"), ("gripper",)]
    limits = "joint_limits:\n  joint1: {max_velocity: 0.25}\n  joint1: {max_acceleration: 0.5, max_velocity: %s}"
    file.write_text(limits % "0.250")
    (joint,) = (each for each in komo.load_robot(DEMO_ROBOT["urdf"], None, file).joints if each.name == "joint1")
    assert (joint.velocity, joint.acceleration) == (0.25, 0.5)
    file.write_text(limits % 2)
    with pytest.raises(komo.InvalidInput, match="line 3: 'max_velocity' is given twice"):
        komo.load_robot(DEMO_ROBOT["urdf"], None, file)


@pytest.fixture
def vendor(tmp_path):
    """Return a function that writes the files of a package `acme_moveit_config`, and gives its folder."""

    def write(files):
        manifest = "<package><depend>lost_description</depend><exec_depend>acme_description</exec_depend></package>"
        for name, text in {"acme_moveit_config/package.xml": manifest, **files}.items():
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return str(tmp_path / "acme_moveit_config")

    return write


def found_in(folder, robot):
    return {key: value.removeprefix(f"{folder}/") for key, value in find_config(folder, robot).parameters.items()}


def test_robots_with_folders_and_files_of_their_own_as_open_manipulator_has_them(vendor):
    files = {"acme_moveit_config/config/kinematics.yaml": "arm: {kinematics_solver: kdl}"}
    for robot in ("big", "small"):
        files[f"acme_description/urdf/{robot}/{robot}.urdf.xacro"] = Path(DEMO_ROBOT["urdf"]).read_text()
        files[f"acme_description/urdf/{robot}/{robot}_arm.urdf.xacro"] = "<robot/>"
        files[f"acme_moveit_config/config/{robot}/{robot}.srdf"] = Path(DEMO_ROBOT["srdf"]).read_text()
        files[f"acme_moveit_config/config/{robot}/moveit_controllers.yaml"] = MOVEIT
    folder = vendor(files)
    assert found_in(folder, "small") == {
        "urdf": folder.replace("moveit_config", "description") + "/urdf/small/small.urdf.xacro",
        "srdf": "config/small/small.srdf",
        "controllers_file": "config/small/moveit_controllers.yaml",
        "group": "arm",
    }
    for robot, words in (("", "several robots.*moveit_robot:=NAME.*: big, small$"), ("../big", "are big, small$")):
        with pytest.raises(komo.InvalidInput, match=words):
            find_config(folder, robot)
    assert "config/big/big.srdf" in command("check", folder, "--moveit-robot", "big").stdout.replace("\n      ", "")


def test_robots_that_share_xacro_files_as_xarm_has_them(vendor):
    shared = '<robot><xacro:arg name="dof" default="7"/><xacro:arg name="model"/><xacro:arg name="plugin"/></robot>'
    files = {f"acme_description/urdf/{name}.urdf.xacro": shared for name in ("acme_device", "dual_acme_device")}
    files["acme_description/urdf/a6/a6.urdf.xacro"] = '<robot><xacro:macro name="a6"><link/></xacro:macro></robot>'
    own = {f"srdf/{name}.srdf.xacro": shared for name in ("acme", "dual_acme", "_a6_macro")}
    own |= {f"config/{name}/kinematics.yaml": f"{name}: {{kinematics_solver: kdl}}" for name in ("a6", "a6_long", "a7")}
    own |= {f"config/{name}/{kind}controllers.yaml": MOVEIT for name in ("a6", "hand") for kind in ("", "fake_")}
    own["config/shared/pilz_cartesian_limits.yaml"], own["launch/a7_broken.launch.py"] = "", "def ("
    for name, model, plugin in (("a6_fake", "a", "fake"), ("a6_real", "a", "real"), ("a6_long_real", "long", "real")):
        given = f"'dof': '6', 'model': '{model}', 'plugin': '{plugin}', 'gui': 'true', 'ip': ip"
        own[f"launch/{name}.launch.py"] = f"raise SystemExit\ninclude(launch_arguments={{{given}}}.items())"
    folder = vendor(files | {f"acme_moveit_config/{name}": text for name, text in own.items()})
    assert found_in(folder, "a6") == {
        "urdf": folder.replace("moveit_config", "description") + "/urdf/acme_device.urdf.xacro",
        "xacro_arguments": "dof:=6 model:=a",
        "srdf": "srdf/acme.srdf.xacro",
        "controllers_file": "config/a6/controllers.yaml",
        "cartesian_limits": "config/shared/pilz_cartesian_limits.yaml",
        "group": "a6",
    }
    with pytest.raises(komo.InvalidInput, match=r": a6, a6_long, a7$"):
        find_config(folder)
    with pytest.raises(komo.InvalidInput, match="where its URDF is"):  # with no arguments, it would be another robot
        find_config(folder, "a7")


def test_robots_that_are_only_srdf_files_side_by_side(vendor):
    folder = vendor(
        {f"acme_moveit_config/config/{name}.{kind}": "<robot/>" for name in "ab" for kind in ("srdf", "urdf")}
    )
    assert found_in(folder, "b") == {"urdf": "config/b.urdf", "srdf": "config/b.srdf"}
    with pytest.raises(komo.InvalidInput, match=r": a, b$"):
        find_config(folder)
