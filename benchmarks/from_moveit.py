"""Turn MotionBenchMaker's archives of MoveIt scenes and requests into a problem file."""

import argparse
import json
import re
import tarfile
from pathlib import Path

import numpy as np

import komo_ros as komo
from komo_ros.common.text import parse_document

from robot_flags import add_robot_flags, robot_from

SHAPES = {1: "box", 2: "sphere", 3: "cylinder"}


def documents(source):
    """Return the text of each scene and request in a folder or a tar archive, by its path."""
    wanted = re.compile(r"(^|/)(scene|request)\d+\.yaml$").search
    if source.is_dir():
        return {str(path): path.read_text() for path in source.absolute().rglob("*.yaml") if wanted(str(path))}
    with tarfile.open(source) as archive:
        return {
            item.name: archive.extractfile(item).read().decode()
            for item in archive
            if item.isfile() and wanted(item.name)
        }


def matrix(pose):
    parts = [
        [part[key] for key in "xyzw"[: len(part)]] if isinstance(part, dict) else part
        for part in (pose["position"], pose["orientation"])
    ]
    return komo.Pose(*parts).matrix


def placed(transform):
    pose = komo.Pose.from_matrix(transform)
    return {"position": pose.position, "orientation": pose.orientation}


def obstacles(scene):
    """Return a planning scene's primitives in the frame of the robot's root."""
    base = np.eye(4)
    for joint in scene.get("robot_state", {}).get("multi_dof_joint_state", {}).get("transforms", [])[:1]:
        base = matrix({"position": joint["translation"], "orientation": joint["rotation"]})
    found = []
    for item in scene["world"]["collision_objects"]:
        if item.get("meshes") or item.get("planes"):
            raise SystemExit(f"'{item['id']}' has a mesh or a plane, and only primitives are converted")
        frame = np.linalg.inv(base) @ (matrix(item["pose"]) if "pose" in item else np.eye(4))
        for index, (solid, pose) in enumerate(zip(item["primitives"], item["primitive_poses"], strict=True)):
            name, shape = item["id"] + (f"_{index}" if index else ""), SHAPES.get(solid["type"], solid["type"])
            found.append(
                {"name": name, "shape": shape, "dimensions": solid["dimensions"], **placed(frame @ matrix(pose))}
            )
    return found


def problem(name, scene, request, kinematics, frame):
    state, known = request["start_state"]["joint_state"], kinematics.robot.group_joints()
    start = {joint: value for joint, value in zip(state["name"], state["position"], strict=True) if joint in known}
    joints = {entry["joint_name"]: entry["position"] for entry in request["goal_constraints"][0]["joint_constraints"]}
    goal = {"joints": joints}
    if frame:
        goal = {
            "frame": frame,
            **placed(kinematics.transform(frame, [(start | joints)[joint] for joint in kinematics.joint_names])),
        }
    return {"id": name, "start": start, "goal": goal, "obstacles": obstacles(scene)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a tar archive, or a folder, of sceneN.yaml and requestN.yaml")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--pose-goals", metavar="FRAME", help="ask for this frame's pose at each joint goal instead")
    parser.add_argument("--count", type=int, default=10**9, help="problems from each folder, at most")
    add_robot_flags(parser)
    flags = parser.parse_args()
    entry, planner = robot_from(flags)
    texts, problems = documents(flags.source), []
    for path in sorted(path for path in texts if Path(path).name.startswith("request")):
        number = Path(path).stem.removeprefix("request")
        if int(number) <= flags.count:
            pair = [
                parse_document(texts[name], name) for name in (re.sub(r"request(?=\d+\.yaml$)", "scene", path), path)
            ]
            problems.append(problem(f"{Path(path).parent.name}-{number}", *pair, planner.kinematics, flags.pose_goals))
    flags.out.write_text(json.dumps({"robot": entry, "problems": problems}))
    print(f"{len(problems)} problems")
