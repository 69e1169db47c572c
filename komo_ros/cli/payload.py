"""The heaviest load that an arm holds still at full reach, by its effort limits and its own weight."""

from typing import NamedTuple

import numpy as np

from komo_ros.cli.tuning import TUNING
from komo_ros.common.arrays import Array
from komo_ros.kinematics.kinematics import Kinematics, dynamics_of
from komo_ros.validation.efforts import Overload, heaviest


class Payload(NamedTuple):
    """A point mass at the origin of `frame`, which `joint` just holds at the state `q`."""

    frame: str
    reach: float  # metres, at right angles to gravity, from the first joint that turns the frame
    mass: float  # kilograms; infinite if no joint with an effort limit bears it, and zero if the arm is too weak
    joint: str
    q: Array


def tips(kinematics: Kinematics) -> list[str]:
    """Return the last link of each planned chain, such as each of two arms, less the fingers of a gripper."""
    robot, tree = kinematics.robot, kinematics.kinematic_tree
    fingers = {joint.mimic.source for joint in robot.joints if joint.mimic}
    fingers |= {j.name for j in robot.joints if j.kind == "prismatic" and j.upper - j.lower <= TUNING.finger_travel}
    planned = (set(kinematics.joint_names) - fingers) or set(kinematics.joint_names)
    bodies = {tree.placement(joint.child).body for joint in robot.joints if joint.name in planned}
    for body in list(bodies):
        while body:
            bodies.discard(body := int(tree.bodies["parent"][body]))
    last = {tree.placement(link.name).body: link.name for link in robot.links}
    return [last[body] for body in sorted(bodies)]


def _random_states(kinematics: Kinematics) -> Array:
    lower, upper = kinematics.limits[:2]
    low = np.maximum(lower, np.minimum(-np.pi, upper - 2 * np.pi))
    return np.random.default_rng(0).uniform(low, np.minimum(upper, low + 2 * np.pi), (TUNING.reach_starts, len(low)))


def _shoulder(kinematics: Kinematics, frame: str) -> str:
    """Return the link of the first planned joint that turns a frame. A rail or a lift before it adds no reach."""
    above, shoulder = {joint.child: joint for joint in kinematics.robot.joints}, frame
    while joint := above.get(frame):
        if joint.name in kinematics.joint_names and joint.kind != "prismatic":
            shoulder = frame
        frame = joint.parent
    return shoulder


def _stretched(kinematics: Kinematics, frame: str) -> tuple[float, Array]:
    """Return the full reach, and many states that have it, by gradient ascent within the joint limits."""
    down, shoulder = np.array(kinematics.robot.gravity_direction), _shoulder(kinematics, frame)

    def reach(q: Array) -> tuple[Array, Array]:
        tip, base = kinematics.frame(frame, q), kinematics.frame(shoulder, q)
        level = (tip.position - base.position) @ (np.eye(3) - np.outer(down, down))
        return np.linalg.norm(level, axis=1), np.einsum("si,sij->sj", level, tip.linear - base.linear)

    q = _random_states(kinematics)
    (lengths, slopes), steps = reach(q), np.ones(len(q))
    for _ in range(TUNING.reach_iterations):
        tried = np.clip(q + steps[:, None] * slopes, *kinematics.limits[:2])
        new_lengths, new_slopes = reach(tried)
        better = new_lengths > lengths
        q[better], lengths[better], slopes[better] = tried[better], new_lengths[better], new_slopes[better]
        steps *= np.where(better, 1.5, 0.5)
    return float(lengths.max()), q[lengths >= (1 - TUNING.reach_slack) * lengths.max()]


def payload(kinematics: Kinematics, frame: str) -> Payload:
    """Return the load that the arm holds in the worst of its postures at full reach. Collisions are not checked."""
    kinematics.kinematic_tree.placement(frame)  # refuses an unknown name
    (reach, states), dynamics = _stretched(kinematics, frame), dynamics_of(kinematics)
    own, per_kilogram = dynamics.torques(states), -dynamics.gravity @ kinematics.frame(frame, states).linear
    bears = np.abs(per_kilogram) > 1e-9
    masses = np.full(own.shape, np.inf)
    masses[bears] = (dynamics.limits - own * np.sign(per_kilogram))[bears] / np.abs(per_kilogram[bears])
    masses[np.abs(own) > dynamics.limits] = 0.0
    state, joint = np.unravel_index(masses.argmin(), masses.shape)
    return Payload(frame, reach, float(masses.min()), kinematics.joint_names[joint], states[state])


def own_overload(kinematics: Kinematics, loads: list[Payload]) -> Overload | None:
    """Return the joint that is furthest past its effort limit with no load, at random states and at full reach."""
    dynamics, states = dynamics_of(kinematics), np.vstack([_random_states(kinematics), *(load.q for load in loads)])
    worst = heaviest(dynamics, states[dynamics.holding_shares(states).max(axis=1).argmax()])
    return worst if worst.torque > worst.limit else None
