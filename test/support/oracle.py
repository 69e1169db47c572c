"""A second opinion that shares no geometry, kinematics or interpolation with the planner: Pinocchio, Coal, SciPy."""

import itertools

import numpy as np
from scipy.interpolate import BPoly

import komo_ros as komo
from komo_ros.files.demo import DEMO_ROBOT

from support import needs

pin, coal = needs("pinocchio"), needs("coal")


def solid(shape):
    if isinstance(shape, komo.Box):
        return coal.Box(*shape.size)
    if isinstance(shape, komo.Sphere):
        return coal.Sphere(shape.radius)
    if not isinstance(shape, komo.Mesh):
        return (coal.Cylinder if isinstance(shape, komo.Cylinder) else coal.Capsule)(shape.radius, shape.height)
    model = coal.BVHModelOBBRSS()
    model.beginModel(len(shape.faces), len(shape.vertices))
    model.addVertices(np.array(shape.vertices))
    model.addTriangles(np.array(shape.faces))
    model.endModel()
    return model


def distance(a, T_a, b, T_b):
    request = coal.DistanceRequest()
    request.gjk_tolerance = request.epa_tolerance = 1e-9
    return coal.distance(
        a,
        coal.Transform3s(T_a[:3, :3], T_a[:3, 3]),
        b,
        coal.Transform3s(T_b[:3, :3], T_b[:3, 3]),
        request,
        coal.DistanceResult(),
    )


def curve(trajectory):
    return BPoly.from_derivatives(
        trajectory.times, np.stack([trajectory.positions, trajectory.velocities, trajectory.accelerations], axis=1)
    )


class Oracle:
    def __init__(self, planner, urdf=DEMO_ROBOT["urdf"]):
        self.planner = planner
        self.model = pin.buildModelFromXML(urdf) if urdf.startswith("<") else pin.buildModelFromUrdf(urdf)
        self.data = self.model.createData()

    def configuration(self, q):
        values, state = dict(zip(self.planner.joint_names, q, strict=True)), pin.neutral(self.model)
        for joint in self.planner.robot.joints:
            if joint.kind != "fixed":
                mimic, at = joint.mimic, self.model.joints[self.model.getJointId(joint.name)]
                value = (
                    mimic.multiplier * values.get(mimic.source, 0) + mimic.offset
                    if mimic
                    else values.get(joint.name, 0)
                )
                state[at.idx_q : at.idx_q + at.nq] = (np.cos(value), np.sin(value)) if at.nq == 2 else value
        return state

    def frames(self, q):
        pin.framesForwardKinematics(self.model, self.data, self.configuration(q))
        return {
            frame.name: T.homogeneous
            for frame, T in zip(self.model.frames, self.data.oMf, strict=True)
            if frame.type == pin.FrameType.BODY
        }

    def body(self, link):
        """Return the planned joint that carries a link, or zero for the world."""
        at = self.model.frames[self.model.getFrameId(link, pin.FrameType.BODY)].parentJoint if link else 0
        while at and self.model.names[at] not in self.planner.joint_names:
            at = self.model.parents[at]
        return at

    def clearance(self, states, scene):
        """Return the least distance, over the states, of any checked pair that a planned joint moves."""
        robot = self.planner.robot
        parts = [
            (link.name, link.name, solid(c.shape), c.T_link_shape) for link in robot.links for c in link.collisions
        ]
        parts += [(o.name, o.link, solid(o.shape), o.pose.matrix) for o in scene.obstacles]
        skipped = {*self.planner.skipped_pairs, *map(frozenset, scene.allowed)}
        skipped |= {frozenset((o.name, link)) for o in scene.obstacles if o.link for link in (o.link, *o.touch_links)}
        pairs = [
            (i, j)
            for (i, a), (j, b) in itertools.combinations(enumerate(parts), 2)
            if frozenset((a[0], b[0])) not in skipped and self.body(a[1]) != self.body(b[1])
        ]
        radii, least = [], np.inf
        for _, _, shape, _ in parts:
            shape.computeLocalAABB()
            radii.append(shape.aabb_radius + np.linalg.norm(shape.aabb_center))
        first, second = np.array(pairs, int).reshape(-1, 2).T
        for q in states:
            frames = self.frames(q)
            poses = np.array([T if link is None else frames[link] @ T for _, link, _, T in parts])
            bounds = (
                np.linalg.norm(poses[first, :3, 3] - poses[second, :3, 3], axis=1)
                - np.take(radii, first)
                - np.take(radii, second)
            )
            for i, j in zip(first[bounds < min(least, 0.05)], second[bounds < min(least, 0.05)], strict=True):
                least = min(least, distance(parts[i][2], poses[i], parts[j][2], poses[j]))
        return least

    def assert_safe(self, result, scene=None, samples=300):
        assert result.success, result.message
        trajectory, limits = result.trajectory, self.planner.kinematics.limits
        path, times = curve(trajectory), np.linspace(0, trajectory.duration, 10 * samples)
        assert trajectory.times[0] == 0 and not trajectory.velocities[-1].any()
        assert (path(times) >= limits.lower - 1e-4).all() and (path(times) <= limits.upper + 1e-4).all()
        assert (np.abs(path(times, 1)) <= limits.velocity * (1 + 1e-5)).all()
        assert (np.abs(path(times, 2)) <= limits.acceleration * (1 + 1e-5)).all()
        assert self.clearance(path(times[::10]), scene or komo.Scene()) >= result.clearance - 1e-6 > 0
