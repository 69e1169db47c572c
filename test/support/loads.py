"""Torques by Pinocchio, for a robot that holds boxes."""

import numpy as np

import komo_ros as komo

from support.oracle import Oracle, curve, pin


def crate(mass, link="tool", center=None):
    return komo.Obstacle(
        "crate", komo.Box((0.04, 0.06, 0.05)), komo.Pose((0, 0, 0.09)), link, mass=mass, center_of_mass=center
    )


class Torques:
    def __init__(self, planner, loads, *urdf):
        self._oracle = Oracle(planner, *urdf)
        self._model = model = self._oracle.model.copy()
        model.gravity.linear = 9.81 * np.array(planner.robot.gravity_direction)
        for load in loads:
            frame = model.frames[model.getFrameId(load.link, pin.FrameType.BODY)]
            T_link_center = load.pose.matrix @ komo.Pose(load.center_of_mass or (0, 0, 0)).matrix
            inertia = pin.Inertia.FromBox(load.mass, *load.shape.size)
            model.appendBodyToJoint(frame.parentJoint, inertia, frame.placement * pin.SE3(T_link_center))
        self._columns = [model.joints[model.getJointId(name)].idx_v for name in planner.joint_names]
        self._data, self.limits = model.createData(), model.effortLimit[self._columns]

    def at(self, q, velocity=0.0, acceleration=0.0):
        rates = np.zeros((2, self._model.nv))
        rates[0, self._columns], rates[1, self._columns] = velocity, acceleration
        return pin.rnea(self._model, self._data, self._oracle.configuration(q), *rates)[self._columns]

    def shares(self, trajectory, orders=3, count=500):
        """Return each joint's peak share of its limit. With one order, that is to hold the robot still."""
        times = np.union1d(np.linspace(*trajectory.times[[0, -1]], count), trajectory.times)
        states = zip(*(curve(trajectory)(times, order) for order in range(orders)), strict=True)
        return np.abs([self.at(*state) for state in states]).max(axis=0) / self.limits
