"""Tool paths as Pinocchio sees them, judged by the words of the contract and not by the planner's own curve."""

import numpy as np
from scipy.spatial.transform import Rotation

import komo_ros as komo

from support import urdf
from support.oracle import curve

# A six-axis arm with a spherical wrist, and a posture with its tool pointing down.
_LINKS = [((0, 0, 1), 0.25), ((0, 1, 0), 0.4), ((0, 1, 0), 0.2), ((0, 0, 1), 0.2), ((0, 1, 0), 0.06), ((0, 0, 1), 0.1)]
BENT = np.array([0, 0.3, 1.6, 0, np.pi - 1.9, 0])
DOWN = np.array([0, 0.5, 0, 1.5, 0, np.pi - 2.0, 0])  # the same for the demo arm
SQUARE = [(0, 0.15, 0), (-0.15, 0.15, 0), (-0.15, 0, 0)]


def six_axes(last_span=(-6, 6), nozzle_angle=0.0):
    parts, offset = [urdf.link("l0"), urdf.link("tool")], 0.0
    for i, (axis, length) in enumerate(_LINKS, 1):
        rod = urdf.collision(f'<cylinder radius="0.02" length="{0.6 * length}"/>', (0, 0, length / 2))
        span = {4: (-6, 6), 6: last_span}.get(i, (-3, 3))
        parts += [
            urdf.link(f"l{i}", rod),
            urdf.joint(f"j{i}", f"l{i - 1}", f"l{i}", "revolute", (0, 0, offset), axis, span),
        ]
        offset = length
    return urdf.robot(*parts, urdf.joint("mount", "l6", "tool", "fixed", (0, 0, offset), rpy=(0, nozzle_angle, 0)))


def shifted(pose, offset, turn=(0, 0, 0)):
    """Return a pose moved and turned in the root's axes."""
    rotation = Rotation.from_rotvec(turn) * Rotation.from_quat(pose.orientation)
    return komo.Pose(np.add(pose.position, offset), rotation.as_quat())


def traced(oracle, result, frame="tool", count=1500):
    """Return times, the frame's poses then, and its speed between each two."""
    assert result.success, result.message
    times = np.linspace(0, result.trajectory.duration, count)
    poses = np.array([oracle.frames(q)[frame] for q in curve(result.trajectory)(times)])
    return times, poses, np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1) / np.diff(times)


def _on_leg(T, a, b, axes):
    way = b[:3, 3] - a[:3, 3]
    share = np.clip((T[:3, 3] - a[:3, 3]) @ way / (way @ way), 0, 1)
    if np.linalg.norm(T[:3, 3] - a[:3, 3] - share * way) > 5e-4:
        return False
    whole = Rotation.from_matrix(a[:3, :3].T @ b[:3, :3]).as_rotvec()
    if axes == 4:  # the shortest arc of the z axis
        whole = Rotation.align_vectors([a[:3, :3].T @ b[:3, 2]], [(0, 0, 1)])[0].as_rotvec()
    left = T[:3, :3].T @ a[:3, :3] @ Rotation.from_rotvec(share * whole).as_matrix()
    cosine = {0: 1.0, 4: left[2, 2], 7: (np.trace(left) - 1) / 2}[axes]
    return cosine >= np.cos(5e-3 + 5e-4 * np.linalg.norm(whole) / np.linalg.norm(way))


def assert_follows(poses, goal):
    """Each pose is on a leg or within the blend of its corners, the legs come in order, and no corner is left out."""
    corners, leg = [poses[0], *(pose.matrix for pose in (*goal.through, goal.pose))], 0
    points, stride = np.array(corners)[:, :3, 3], np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).max()
    passed = 0  # the corners up to this one have been come near, in order
    for T in poses:
        gaps = np.linalg.norm(points - T[:3, 3], axis=1)
        while passed < len(corners) - 1 and gaps[passed + 1] <= goal.blend + stride + 5e-4:
            passed += 1
        while not (leg and gaps[leg] <= goal.blend) and not _on_leg(T, *corners[leg : leg + 2], goal.align_axes):
            leg += 1
            assert leg <= min(passed, len(corners) - 2), f"it leaves leg {leg}"
    assert passed == len(corners) - 1
