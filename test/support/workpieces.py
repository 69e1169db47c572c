"""Cells in which a tool works on a part that moves, and motions as Pinocchio sees them from that part."""

import functools
import re

import numpy as np

import komo_ros as komo

from support import urdf
from support.oracle import Oracle, curve
from support.tool_paths import BENT, six_axes

_TABLE = (
    urdf.link("cradle")
    + urdf.link("plate", urdf.collision('<cylinder radius="0.12" length="0.01"/>', (0, 0, -0.03)))
    + urdf.joint("tilt", "l0", "cradle", xyz=(0.5, 0, 0.1), axis=(0, 1, 0), span=(-1.5, 1.5))
    + urdf.joint("turn", "cradle", "plate", xyz=(0, 0, 0.05), span=(-7, 7))
)
_ARM_JOINTS = "".join(f'<joint name="j{i}"/>' for i in range(1, 7))


def _second_arm():
    arm = re.sub(r'"(l\d|j\d|tool|mount)"', r'"other_\1"', six_axes()).split("\n", 1)[1].removesuffix("</robot>")
    return arm + urdf.joint("stand", "l0", "other_l0", "fixed", (1.1, 0.25, 0), rpy=(0, 0, np.pi))


class WorkCell:
    """A planner, a start, and a `workpiece` for a `frame` to work on."""

    def __init__(self, more, start, workpiece, held=(), group=None, frame="tool"):
        text = six_axes().replace("</robot>", f"{more}</robot>")
        robot = komo.load_robot(text, f'<robot><group name="arm">{_ARM_JOINTS}</group></robot>' if group else None)
        self.planner = komo.Planner(robot, group, {"deadline": 120})
        self.oracle, self.scene = Oracle(self.planner, text), komo.Scene(held)
        self.start = {f"j{i}": value for i, value in enumerate(BENT.tolist(), 1)} | start
        self.q = np.array([self.start[name] for name in self.planner.joint_names])
        self.frame, self.workpiece = frame, workpiece

    def poses(self, states, frame):
        """Return a link's or an obstacle's poses in the root frame."""
        state = self.start | dict(zip(self.planner.joint_names, np.transpose(states), strict=True))
        links = self.oracle.kinematics.link_poses(state)
        parts = {each.name: links[each.link or "l0"] @ each.pose.matrix for each in self.scene.obstacles}
        return (links | parts)[frame]

    def seen(self, states):
        """Return the frame's poses in the workpiece."""
        return np.linalg.inv(self.poses(states, self.workpiece)) @ self.poses(states, self.frame)

    @property
    def here(self):
        return komo.Pose.from_matrix(self.seen([self.q])[0])

    def plan(self, pose, tasks=(), **keys):
        goal = komo.PoseGoal(self.frame, pose, **{"workpiece": self.workpiece, **keys})
        return goal, self.planner.plan(komo.Request(self.start, goal, scene=self.scene, tasks=tasks))

    def traced(self, result, count=600):
        """Return times, the frame's poses in the workpiece then, and its speed there between each two."""
        assert result.success, result.message
        times = np.linspace(0, result.trajectory.duration, count)
        poses = self.seen(curve(result.trajectory)(times))
        return times, poses, np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1) / np.diff(times)


@functools.cache
def cell_named(name):
    """Return a cell by what moves its workpiece."""
    speck, table = komo.Sphere(0.01), {"tilt": 0.5, "turn": 0.3}
    if name == "positioner":
        return WorkCell(_TABLE, table, "plate")
    if name == "idle positioner":
        return WorkCell(_TABLE, table, "plate", group="arm")
    if name == "second arm":
        part = komo.Obstacle("part", speck, komo.Pose((0.02, 0, 0.03), (0.6, 0, 0, 0.8)), link="other_tool")
        return WorkCell(_second_arm(), {f"other_j{i}": value for i, value in enumerate(BENT, 1)}, "part", [part])
    part = komo.Obstacle("part", speck, komo.Pose((0.01, 0, 0.03), (0, 0.6, 0, 0.8)), link="tool")
    nozzle = komo.Obstacle("nozzle", speck, komo.Pose((0.55, 0.1, 0.05)))
    return WorkCell("", {}, "part", [part, nozzle], frame="nozzle")


CELLS = ("positioner", "idle positioner", "second arm", "fixed tool")


def between_ramps(speeds, share=0.06):
    """Return the speeds, at even times, without those on a share of the way at each end."""
    covered = np.cumsum(speeds) / speeds.sum()
    return speeds[(covered - speeds / speeds.sum() > share) & (covered < 1 - share)]
