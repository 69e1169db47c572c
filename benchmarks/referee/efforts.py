"""The torques that a motion takes with what the robot holds, by Pinocchio's inverse dynamics."""

import numpy as np
import pinocchio as pin

from referee.geometry import coal_shape
from referee.motion import ROUNDING, fine_times
from referee.rules import Violation

_GRAVITY = 9.81  # metres a second squared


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
        self.loads = [obstacle for obstacle in obstacles if obstacle.link and obstacle.mass]
        self.limits = np.array([robot.limits[name].effort for name in names])
        self._model = model = pin.Model(robot.kinematics.model)
        model.gravity.linear = _GRAVITY * np.divide(robot.gravity_direction, np.linalg.norm(robot.gravity_direction))
        for load in self.loads:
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


def check_efforts(motion, rules):
    """Yield each moving joint that lacks the torque to run the motion, or to hold the robot still somewhere on it."""
    dynamics = Dynamics(motion.robot, motion.scene.obstacles, motion.trajectory.joint_names)
    if rules.check_efforts == "never" or (rules.check_efforts == "auto" and not dynamics.loads):
        return
    for kind, purpose, times, orders in (
        ("effort", "in motion", np.union1d(motion.times, fine_times(motion.trajectory)), (1, 2)),
        ("holding", "to hold still", motion.times, ()),
    ):
        rates = (motion.curve(times, order) for order in orders)
        shares = np.abs(dynamics.shares(motion.state_at(times), *rates)) / rules.effort_scaling
        for name, own in zip(dynamics.names, shares.T, strict=True):
            if not own.max() <= 1 + ROUNDING:
                need = f"{own.max():.5f} times its effort limit {purpose}"
                yield Violation(kind, f"'{name}' needs {need}, at {times[own.argmax()]:.3f} s")
