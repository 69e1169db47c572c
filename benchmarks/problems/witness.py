"""Free states and paths, found with the referee's tools, that show a problem to be well posed."""

import itertools
from dataclasses import replace

import numpy as np
import pinocchio as pin
from scipy.spatial.transform import Rotation

import komo_ros as komo

from referee import Dynamics, Snapshots

MARGIN = 5e-3  # metres by which the states of a witness are free


class Unsuitable(Exception):
    """What was drawn makes no good problem, so another is drawn."""


def _by_joint(states):
    return {name: np.array([each[name] for each in states]) for name in states[0]}


def snapshots(cell, states, obstacles=()):
    return Snapshots(cell.robot, komo.Scene(obstacles), _by_joint(states), cell.joint_names)


def pose_at(cell, state, frame):
    return cell.robot.kinematics.link_poses(state)[frame][0]


def close_pairs(cell, states, obstacles, margin=MARGIN):
    """Yield the names of pairs that come within a margin. Two links only have to be free."""
    placed = snapshots(cell, states, obstacles)
    for pair in placed.near_pairs(margin):
        needed = margin if pair.names & placed.obstacles.keys() else 1e-4
        if pair.distances(needed).min() < needed:
            yield pair.names


def require_free(cell, states, obstacles=()):
    if any(close_pairs(cell, states, obstacles)):
        raise Unsuitable


def any_state(cell, random):
    lower, upper = np.transpose([cell.robot.limits[name][:2] for name in cell.joint_names])
    values = random.uniform(np.maximum(lower, -np.pi), np.minimum(upper, np.pi))
    return cell.home | dict(zip(cell.joint_names, values, strict=True))


def free_state(cell, random, held=()):
    """Return a random state that is free of the robot itself and of what it holds."""
    for _ in range(1000):
        state = any_state(cell, random)
        if not any(close_pairs(cell, [state], held)):
            return state
    raise ValueError("the robot touches itself in every state that was tried; it may need an SRDF")


def holding_share(cell, states, held):
    """Return the largest share of an effort limit that it takes to hold the robot still in any of the states."""
    return np.abs(Dynamics(cell.robot, held, cell.joint_names).shares(_by_joint(states))).max()


def weighted(cell, states, part, share):
    """Return a held part with the mass, to a gram, at which `holding_share` is as given."""
    state = _by_joint(states)
    empty, loaded = (
        Dynamics(cell.robot, [replace(part, mass=mass)], cell.joint_names).shares(state) for mass in (0, 1)
    )
    with np.errstate(divide="ignore"):  # efforts are linear in the mass
        mass = np.min((share - np.sign(loaded - empty) * empty) / np.abs(loaded - empty))
    if np.abs(empty).max() > share or not 0.1 < mass < 30:
        raise Unsuitable
    return replace(part, mass=round(mass, 3))


def posture_of(arm, states):
    """Return a `posture` that the states keep: the elbow and the wrist as they are at home."""
    posture = dict(list(arm.home.items())[2:-1])
    if max(abs(state[name] - value) for state in states for name, value in posture.items()) > 1.4:
        raise Unsuitable
    return posture


def ranges_around(random, arm, states):
    """Return `joint_ranges` for an arm's first and last joints, which leave a little room around the states."""
    (first, *_, last), values = arm.home, _by_joint(states)
    return {
        name: [values[name].min() - random.uniform(0.1, 0.5), values[name].max() + random.uniform(0.1, 0.5)]
        for name in (first, last)
    }


def joint_line(first, second, step=0.04):
    """Return states on the straight line between two, at most `step` radians apart."""
    count = int(max(abs(second[name] - first[name]) for name in first) / step) + 2
    return [{name: q + share * (second[name] - q) for name, q in first.items()} for share in np.linspace(0, 1, count)]


def clutter(cell, random, states, center, held=(), margin=MARGIN):
    """Return up to 40 boxes around a point, that the robot keeps a margin from in all the states."""
    boxes = [
        komo.Obstacle(
            f"box_{index}",
            komo.Box(random.uniform(0.04, 0.25, 3)),
            komo.Pose(center + random.uniform(-0.7, 0.7, 3), Rotation.from_euler("z", random.uniform(0, 3)).as_quat()),
        )
        for index in range(40)
    ]
    in_the_way = {name for names in close_pairs(cell, states, [*held, *boxes], margin) for name in names}
    return [box for box in boxes if box.name not in in_the_way]


def pointing_down(cell, arm, position, yaw=0.0):
    """Return a pose of the tool, turned about the vertical from how it is at home."""
    T = pose_at(cell, cell.home, arm.tool)
    T[:3, :3], T[:3, 3] = Rotation.from_euler("z", yaw).as_matrix() @ T[:3, :3], position
    return T


def shifted(T, offset):
    """Return a pose moved along the root's axes."""
    return komo.Pose(offset).matrix @ T


def reach(cell, arm, state, T_goal):
    """Return a state near the given one with the tool at a pose, by damped least squares."""
    kinematics, state = cell.robot.kinematics, dict(state)
    model, data, frame = kinematics.model, kinematics.data, kinematics.model.getFrameId(arm.tool)
    columns = [kinematics.joints[name].idx_v for name in arm.home]
    for _ in range(60):
        pin.computeJointJacobians(model, data, kinematics.configurations(state)[0])
        jacobian = pin.getFrameJacobian(model, data, frame, pin.LOCAL)[:, columns]
        error = pin.log6(pin.updateFramePlacement(model, data, frame).actInv(pin.SE3(T_goal))).vector
        if np.abs(error).max() < 1e-10:
            if all(cell.robot.limits[n].lower + 0.05 < state[n] < cell.robot.limits[n].upper - 0.05 for n in arm.home):
                return state
            break
        step = jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + 1e-4 * np.eye(6), error)
        for name, change in zip(arm.home, step / max(1, np.abs(step).max() / 0.4), strict=True):
            state[name] += change
    raise Unsuitable


def follow(cell, arm, state, corners, steps=10):
    """Return states that take the tool from where it is along straight legs, turning evenly on each."""
    states = [state]
    for T_from, T_to in itertools.pairwise([pose_at(cell, state, arm.tool), *corners]):
        turn = Rotation.from_matrix(T_from[:3, :3].T @ T_to[:3, :3]).as_rotvec()
        for share in np.arange(1, steps + 1) / steps:
            T = shifted(T_from, share * (T_to - T_from)[:3, 3])
            T[:3, :3] = T_from[:3, :3] @ Rotation.from_rotvec(share * turn).as_matrix()
            states.append(reach(cell, arm, states[-1], T))
            if max(abs(states[-1][name] - states[-2][name]) for name in arm.home) > 0.3:  # near a singularity
                raise Unsuitable
    return states
