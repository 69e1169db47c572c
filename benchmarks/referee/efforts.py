"""The torques that a motion takes with what the robot holds, by Pinocchio's inverse dynamics."""

import numpy as np
import pinocchio as pin

from referee.geometry import coal_shape
from referee.motion import ROUNDING, fine_times
from referee.rules import Violation

_GRAVITY = 9.81  # metres a second squared


def _loads(obstacles):
    return [obstacle for obstacle in obstacles if obstacle.link and obstacle.mass]


def _inertia(obstacle):
    """Return the inertia of an obstacle in its own frame. A mesh is taken to be closed."""
    shape = coal_shape(obstacle.shape)
    center = shape.computeCOM() if obstacle.center_of_mass is None else obstacle.center_of_mass
    tensor = obstacle.mass / shape.computeVolume() * shape.computeMomentofInertiaRelatedToCOM()
    return pin.Inertia(obstacle.mass, np.array(center), (tensor + tensor.T) / 2)


class Dynamics:
    """The joints `names` of a robot that carries those of the obstacles that a link holds."""

    def __init__(self, robot, obstacles, names):
        self._kinematics, self.names = robot.kinematics, names
        self.limits = np.array([robot.limits[name].effort for name in names])
        self._model = model = pin.Model(robot.kinematics.model)
        model.gravity.linear = _GRAVITY * np.divide(robot.gravity_direction, np.linalg.norm(robot.gravity_direction))
        for load in _loads(obstacles):
            joint, T_joint_link = robot.kinematics.links[load.link]
            model.inertias[joint] += pin.SE3(T_joint_link @ load.pose.matrix).act(_inertia(load))
        self._data, self._coupling = model.createData(), robot.kinematics.coupling(names)

    def shares(self, state, velocities=0.0, accelerations=0.0):
        """Return the efforts (n, joints) as signed shares of their limits. By default they hold the robot still."""
        configurations = self._kinematics.configurations(state)
        shape = len(configurations), len(self.names)
        rates = (np.broadcast_to(each, shape) @ self._coupling for each in (velocities, accelerations))
        torques = [pin.rnea(self._model, self._data, *each).copy() for each in zip(configurations, *rates, strict=True)]
        return np.array(torques) @ self._coupling.T / self.limits


def _bound(robot, scene, moving, rules):
    """Return the dynamics of the joints that move or that carry a load, if their effort limits bind."""
    carriers = [name for load in _loads(scene.obstacles) for name in robot.kinematics.carriers(load.link)]
    if rules.check_efforts == "always" or (rules.check_efforts == "auto" and _loads(scene.obstacles)):
        return Dynamics(robot, scene.obstacles, list(dict.fromkeys((*moving, *carriers))))
    return None


def _overloads(kind, dynamics, shares, rules):
    peaks = np.abs(shares).max(axis=0) / rules.effort_scaling
    purpose = "to hold still" if kind == "holding" else "in motion"
    for name, peak in zip(dynamics.names, peaks, strict=True):
        if not peak <= 1 + ROUNDING:
            yield Violation(kind, f"'{name}' needs {peak:.5f} times its effort limit {purpose}")


def check_efforts(motion, rules):
    """Yield each joint that lacks the torque to run the motion, or to hold the robot still somewhere on it."""
    moving = motion.trajectory.joint_names
    if dynamics := _bound(motion.robot, motion.scene, moving, rules):
        times, locked = np.union1d(motion.times, fine_times(motion.trajectory)), len(dynamics.names) - len(moving)
        rates = (np.pad(motion.curve(times, order), ((0, 0), (0, locked))) for order in (1, 2))
        yield from _overloads("effort", dynamics, dynamics.shares(motion.state_at(times), *rates), rules)
        yield from _overloads("holding", dynamics, dynamics.shares(motion.state_at(motion.times)), rules)


def check_holding(robot, scene, state, rules):
    """Yield each joint that cannot hold its load in one state."""
    if dynamics := _bound(robot, scene, (), rules):
        yield from _overloads("holding", dynamics, dynamics.shares(state), rules)
