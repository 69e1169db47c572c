"""The referee of benchmarks/referee, for a test that has a planner and its URDF at hand."""

import functools
import importlib

import numpy as np

import komo_ros as komo

from support import needs

pin, coal = needs("pinocchio"), needs("coal")
referee = importlib.import_module("referee")  # only now, since it cannot do without those two
solid, distance, curve = referee.coal_shape, referee.distance, referee.curve

DEMO_URDF = str(komo.DEMO_FILE.with_name("demo_arm.urdf"))


class Oracle:
    """Shapes, limits, skipped pairs and gravity's direction are as the planner has loaded them, and masses the URDF's.

    States are of the planner's joints, and the others are zero.
    """

    def __init__(self, planner, urdf=DEMO_URDF):
        self.planner, self.kinematics = planner, referee.Kinematics(urdf)
        self.model, self.data = self.kinematics.model, self.kinematics.data

    @functools.cached_property
    def robot(self):
        loaded = self.planner.robot
        solids = [
            referee.Solid(link.name, link.name, solid(part.shape), part.T_link_shape)
            for link in loaded.links
            for part in link.collisions
        ]
        limits = {
            joint.name: referee.Limits(*(getattr(joint, name) for name in referee.Limits._fields))
            for joint in loaded.joints
            if joint.kind != "fixed" and not joint.mimic
        }
        states = {name: values for of_group in loaded.states.values() for name, values in of_group.items()}
        skipped = set(self.planner.skipped_pairs)
        return referee.Description(self.kinematics, solids, skipped, limits, states, loaded.gravity_direction)

    def configuration(self, q):
        return self.kinematics.configurations(self._by_name(q))[0]

    def frames(self, q):
        return {name: poses[0] for name, poses in self.kinematics.link_poses(self._by_name(q)).items()}

    def clearance(self, states, scene):
        """Return the least distance, over the states, of any checked pair that a planned joint moves."""
        return referee.Snapshots(self.robot, scene, self._by_name(states), self.planner.joint_names).clearance()

    def assert_valid(self, request, result):
        """Return the referee's judgement of a success in which it finds no violation."""
        assert result.success, result.message
        judge = referee.Referee(self.robot, self.planner.joint_names, self.planner.parameters.values())
        judgement = judge.judge(request, result)
        assert not judgement.violations, judgement.violations
        return judgement

    def assert_safe(self, result, scene=None, samples=300):
        """For a result whose request is not at hand: it keeps the limits, ends at rest and has its clearance."""
        assert result.success, result.message
        trajectory, scene = result.trajectory, scene or komo.Scene()
        assert trajectory.times[0] == 0 and not trajectory.velocities[-1].any()
        assert not (violations := list(referee.check_limits(self.robot, trajectory, referee.Rules()))), violations
        states = curve(trajectory)(np.linspace(0, trajectory.duration, samples))
        assert self.clearance(states, scene) >= result.clearance - 1e-6 > 0

    def _by_name(self, states):
        return dict(zip(self.planner.joint_names, np.transpose(states), strict=True))
