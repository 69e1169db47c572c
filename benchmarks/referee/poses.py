"""Poses that are known to be reachable, and the judgement of inverse-kinematics solutions."""

import numpy as np
from scipy.spatial.transform import Rotation

from referee.goals import shift, tilt
from referee.rules import Rules
from referee.snapshots import Snapshots


def _snapshots(robot, scene, states, names):
    """A joint that the states leave out is at zero, or at the limit nearest to it."""
    locked = {name: np.clip(0.0, limits.lower, limits.upper) for name, limits in robot.limits.items()}
    return Snapshots(robot, scene, locked | states, names)


def _are_free(snapshots, count, clearance=0.0):
    """The clearance is kept from the obstacles that are not held."""
    free, fixed = np.ones(count, bool), {obstacle.name for obstacle in snapshots.scene.obstacles if not obstacle.link}
    for pair in snapshots.near_pairs(clearance):
        least = clearance if pair.names & fixed else 0.0
        free &= pair.distances(least) > least
    return free


def free_poses(robot, scene, start, names, frame, count, random):
    """Return the poses (count, 7) of a frame at random free states of the joints `names`."""
    lower, upper = np.nan_to_num([robot.limits[name][:2] for name in names], posinf=np.pi, neginf=-np.pi).T
    found = np.empty((0, 4, 4))
    for _ in range(100):
        q = random.uniform(lower, upper, (size := count - len(found) + 50, len(names)))
        snapshots = _snapshots(robot, scene, start | dict(zip(names, q.T, strict=True)), names)
        found = np.concatenate([found, snapshots.poses(frame)[_are_free(snapshots, size)]])[:count]
        if len(found) == count:
            return np.hstack([found[:, :3, 3], Rotation.from_matrix(found[:, :3, :3]).as_quat()])
    raise ValueError("hardly any state is free")


def wrong_solutions(robot, scene, states, names, frame, poses, parameters=None, axes=7):
    """Return for each pose (n, 7) whether its state misses it, collides or is past a limit. Efforts are not judged."""
    rules, snapshots = Rules.from_parameters(parameters or {}), _snapshots(robot, scene, states, names)
    T, T_wanted = snapshots.poses(frame), np.tile(np.eye(4), (len(poses), 1, 1))
    T_wanted[:, :3, :3], T_wanted[:, :3, 3] = Rotation.from_quat(poses[:, 3:]).as_matrix(), poses[:, :3]
    is_right = (shift(T, T_wanted) <= rules.position_tolerance) & (
        tilt(T, T_wanted, axes) <= rules.orientation_tolerance
    )
    for name in names:
        is_right &= (robot.limits[name].lower <= states[name]) & (states[name] <= robot.limits[name].upper)
    return ~(is_right & _are_free(snapshots, len(poses), rules.required_clearance))
