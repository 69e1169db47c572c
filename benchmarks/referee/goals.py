"""Whether a motion does what its goal asks for."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from referee.pace import check_pace, check_through_times
from referee.rules import Violation, at_most

_ALL_AXES, _Z_AXIS = 7, 4
_POSTURE_RANGE = 1.6  # radians


class Blends(NamedTuple):
    """The blend radii at a motion's start and at its goal, and the goal before it."""

    first: float = 0.0
    last: float = 0.0
    before: object = None


def shift(T, T_wanted):
    """Return the metres between two frames."""
    return np.linalg.norm((T - T_wanted)[..., :3, 3], axis=-1)


def tilt(T, T_wanted, axes=_ALL_AXES):
    """Return the largest angle between two frames' axes, of those that are set as bits: x 1, y 2, z 4."""
    chords = np.linalg.norm((T - T_wanted)[..., :3, :3], axis=-2) * [axes >> axis & 1 for axis in range(3)]
    return 2 * np.arcsin(np.minimum(chords.max(axis=-1) / 2, 1))


def check_joint_goal(motion, wanted):
    """Joints that `wanted` leaves out must end where they started."""
    for name in dict.fromkeys((*motion.trajectory.joint_names, *wanted)):
        miss = motion.end[name] - wanted.get(name, motion.start[name])
        if motion.robot.kinematics.joints[name].nq == 2:  # continuous
            miss = (miss + np.pi) % (2 * np.pi) - np.pi
        yield from at_most("goal", f"the miss of '{name}'", abs(miss), 1e-9)


def check_pose_goal(motion, goal, result, rules, blends):
    """All is measured in the workpiece, which is the root if the goal names none."""
    poses, chosen = motion.poses_in(goal.frame, goal.workpiece), result.chosen
    T_base = motion.poses_in(goal.relative_to or goal.workpiece, goal.workpiece)[0]
    if goal.any_of and chosen not in range(len(goal.any_of)):
        yield Violation("goal", f"it names {chosen} as the pose that it chose")
        return
    T_goal = T_base @ (goal.any_of[chosen] if goal.any_of else goal.pose).matrix
    if blends.first and goal.relative_to:
        raise NotImplementedError("the referee cannot judge relative_to after a blend radius")
    yield from at_most("goal", "the goal's distance", shift(poses[-1], T_goal), rules.position_tolerance + blends.last)
    if not blends.last:
        angle = tilt(poses[-1], T_goal, goal.align_axes)
        yield from at_most("goal", "the goal's angle", angle, rules.orientation_tolerance)
    if goal.straight_line:
        off = _project(poses, poses[0], T_goal)[1]
        yield from at_most("straight_line", "the distance from the line", off, rules.position_tolerance)
    if goal.keep_orientation:
        tilts = tilt(poses, T_goal, goal.align_axes) if goal.align_axes else tilt(poses, poses[0])
        yield from at_most("keep_orientation", "the tilt", tilts, rules.orientation_tolerance)
    if goal.max_tilt:
        yield from at_most("max_tilt", "the tilt", tilt(poses, poses[-1], _Z_AXIS), goal.max_tilt)
    for name, value in goal.posture.items():
        yield from at_most("posture", f"the miss of '{name}'", abs(motion.end[name] - value), _POSTURE_RANGE)
    for kind, straight, sign in (("depart", goal.depart, 1), ("approach", goal.approach, -1)):
        if straight:
            speeds = motion.speeds(goal.frame, goal.workpiece)[::sign] if straight.speed else None
            yield from _check_straight_end(kind, poses[::sign], speeds, straight, sign, rules)
    if goal.cartesian or goal.through:
        through = [T_base @ pose.matrix for pose in goal.through]
        corners = [_blended_start(goal, blends.before) if blends.first else poses[0], *through, T_goal]
        projections = [_project] * len(through) + [_last_leg(goal, T_base)]
        radii = [blends.first, *[goal.blend] * len(through), blends.last]
        yield from _check_cartesian_path(poses, corners, projections, radii, goal.align_axes, rules)
        if through:
            yield from check_through_times(motion, goal, through, result.through_times, rules.path_tolerances[0])
    yield from check_pace(motion, goal)


def _blended_start(goal, before):
    """Return where a path begins that the robot joins within a blend radius."""
    if (before.frame, before.workpiece, before.align_axes) != (goal.frame, goal.workpiece, _ALL_AXES) or (
        before.relative_to or before.any_of
    ):
        raise NotImplementedError("the referee needs one whole pose of the same frame before a blended path")
    return before.pose.matrix


def _last_leg(goal, T_base):
    """Return what projects poses onto a path's last leg."""
    if (point := goal.arc_center or goal.arc_via) is None:
        return _project
    return partial(_project_on_arc, (T_base @ [*point, 1])[:3], goal.arc_via is not None)


def _project_on_arc(point, is_on_it, poses, T_from, T_to):
    """As `_project`, for the arc through a point or about it. Polar coordinates in its plane give the nearest place."""
    first, last = T_from[:3, 3], T_to[:3, 3]
    center, normal = point, np.cross(first - point, last - point)
    if is_on_it:  # the center is as far from all three, and in their plane
        normal, rows = -normal, np.array([first - point, last - point, normal])
        center = point + np.linalg.solve(rows, [rows[0] @ rows[0] / 2, rows[1] @ rows[1] / 2, 0])
    to_plane = Rotation.align_vectors([[0, 0, 1], [1, 0, 0]], [normal, first - center], weights=[np.inf, 1])[0]
    x, y, z = to_plane.apply(np.vstack([first, last, poses[:, :3, 3]]) - center).T
    radii, angles = np.hypot(x, y), np.arctan2(y, x)
    sweep = angles[1] % (2 * np.pi)
    angles = (angles[2:] - sweep / 2 + np.pi) % (2 * np.pi) + sweep / 2 - np.pi
    shares = np.clip(angles / sweep, 0, 1)
    nearest = np.interp(shares, (0, 1), radii[:2]) * np.exp(1j * shares * sweep)
    return shares, np.hypot(np.abs(x[2:] + 1j * y[2:] - nearest), z[2:]), sweep * radii[0]


def _project(poses, T_from, T_to):
    """Return each pose's share of the way along a line segment, its distance from that, and the segment's length."""
    way, offsets = (T_to - T_from)[:3, 3], (poses - T_from)[:, :3, 3]
    shares = np.clip(offsets @ way / max(way @ way, 1e-30), 0, 1)
    return shares, np.linalg.norm(offsets - shares[:, None] * way, axis=1), np.linalg.norm(way)


def _check_straight_end(kind, poses, speeds, straight, sign, rules):
    """`poses` lead away from that end of the motion, and `sign` says whether that is the direction of travel."""
    metres, radians = rules.path_tolerances
    direction = sign * (poses[0, :3, :3] if straight.axes == "frame" else np.eye(3)) @ straight.direction
    offsets = (poses - poses[0])[:, :3, 3]
    along = offsets @ direction
    if not (beyond := along >= straight.distance - metres).any():
        yield Violation(kind, f"it goes {along.max():.3g} m along the line, not {straight.distance:g}")
        return
    part = slice(max(beyond.argmax(), 1))
    off = np.linalg.norm(offsets[part] - np.maximum(along[part, None], 0) * direction, axis=1)
    yield from at_most(kind, "the distance from the line", off, metres)
    yield from at_most(kind, "the turn on the line", tilt(poses[part], poses[0]), radians)
    if straight.speed:
        yield from at_most(f"{kind}_speed", "the speed on the line", speeds[part], straight.speed)


def _on_leg(poses, project, T_from, T_to, axes, rules):
    """Return which poses are on a leg, and turned as far as they have come along it."""
    (metres, radians), (shares, off, length) = rules.path_tolerances, project(poses, T_from, T_to)
    if length < metres:
        raise NotImplementedError("the referee cannot judge a leg of no length")
    turn = Rotation.from_matrix(T_from[:3, :3].T @ T_to[:3, :3]).as_rotvec()
    if axes in (1, 2, 4):  # a single axis takes the shortest arc
        own, other = np.eye(3)[axes // 2], T_from[:3, :3].T @ T_to[:3, axes // 2]
        turn = Rotation.align_vectors([other], [own])[0].as_rotvec()
    wanted = T_from[:3, :3] @ Rotation.from_rotvec(shares[:, None] * turn).as_matrix()
    tilts = tilt(poses[:, :3, :3], wanted, axes)
    return (off <= metres) & (tilts <= radians + metres * np.linalg.norm(turn) / length)


def _check_cartesian_path(poses, corners, projections, radii, axes, rules):
    """Each pose is on a leg or within the radius of a corner. The legs come in order, and none is left out."""
    legs = zip(projections, itertools.pairwise(corners), strict=True)
    on_leg = [_on_leg(poses, project, *ends, axes, rules) for project, ends in legs]
    gaps = [shift(poses, corner) - radius for corner, radius in zip(corners, radii, strict=True)]
    on_leg[-1] |= np.logical_and.accumulate(gaps[-1][::-1] <= 0)[::-1]
    reach = rules.path_tolerances[0] + shift(poses[1:], poses[:-1]).max()
    leg = passed = 0  # the corners up to `passed` have been come near, in order
    for index in range(len(poses)):
        while passed < len(on_leg) and gaps[passed + 1][index] <= reach:
            passed += 1
        while not on_leg[leg][index] and gaps[leg][index] > 0:
            leg += 1
            if leg > min(passed, len(on_leg) - 1):
                yield Violation("cartesian", f"it leaves leg {leg}")
                return
    if passed < len(on_leg):
        yield Violation("cartesian", f"it leaves out corner {passed + 1}")
