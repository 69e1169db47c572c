"""The effort limits of joints that are not planned, but carry a load: a lift under the arm, or the other arm."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.kinematics.kinematics import Kinematics, dynamics_of
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.efforts import Overload, heaviest, peak_torques


class LoadCarriers(NamedTuple):
    """All joints of a robot with what it holds. Only some that carry a load have an effort limit."""

    kinematics: Kinematics
    dynamics: Dynamics

    def holding_violation(self, state: Mapping[str, float]) -> str:
        """Return which of them cannot hold a state of all joints, or nothing."""
        most = heaviest(self.dynamics, np.array([state[name] for name in self.kinematics.joint_names]))
        return most.words(self.kinematics) if most.torque > most.limit else ""

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return which of them is overloaded while the world's planned joints run a trajectory, or nothing."""
        names = self.kinematics.joint_names
        rows = np.zeros((3, len(trajectory.times), len(names)))
        rows[0] = [world.kinematic_tree.locked.get(name, 0.0) for name in names]
        planned = [names.index(name) for name in trajectory.joint_names]
        rows[:, :, planned] = trajectory.positions, trajectory.velocities, trajectory.accelerations
        torques = peak_torques(self.dynamics, Trajectory(names, trajectory.times, *rows), check_cancel=check_cancel)
        return f"at {torques.time:.3g} s, {torques.words(self.kinematics)}" if isinstance(torques, Overload) else ""


def load_carriers(world: CollisionWorld, effort_scaling: float, planned: Sequence[str] = ()) -> LoadCarriers | None:
    """Return the joints between the root and each held mass, but for the `planned` ones, or None if there are none."""
    above, carriers = {joint.child: joint for joint in world.robot.joints}, set[str]()
    for link in (load.link or "" for load in world.loads):
        while joint := above.get(link):
            if joint.kind != "fixed":
                carriers.add(joint.mimic.source if joint.mimic else joint.name)
            link = joint.parent
    if not (carriers := carriers.difference(planned)):
        return None
    dynamics = dynamics_of(whole := Kinematics(world.robot), effort_scaling)
    limits = np.where([name in carriers for name in whole.joint_names], dynamics.limits, np.inf)
    return LoadCarriers(whole, dynamics._replace(masses=world.kinematic_tree.masses, limits=limits))


def locked_carriers(world: CollisionWorld, dynamics: Dynamics) -> LoadCarriers | None:
    """Return the carriers outside a world's group, under the same share of their limits as the planned joints have."""
    j = dynamics.limits.argmin()
    return load_carriers(world, dynamics.limits[j] / world.limits.effort[j], world.joint_names)
