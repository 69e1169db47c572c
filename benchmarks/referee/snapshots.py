"""A robot and its scene at a series of states."""

import functools

import numpy as np

from referee.geometry import Pair, Solid, Sweep
from referee.kinematics import inverse


class Snapshots:
    """`state` maps joints to numbers or to arrays (n,). Only pairs that the joints `moving` can move are looked at."""

    def __init__(self, robot, scene, state, moving):
        self.robot, self.scene = robot, scene
        self._links, self._bodies = robot.kinematics.link_poses(state), robot.kinematics.bodies(moving)
        self._links[None] = np.broadcast_to(np.eye(4), next(iter(self._links.values())).shape)
        self.obstacles = {obstacle.name: obstacle for obstacle in scene.obstacles}
        self._attached = {obstacle.name: (obstacle.link, obstacle.pose.matrix) for obstacle in scene.obstacles}
        self._attached |= {marker.name: (marker.parent, marker.pose.matrix) for marker in scene.markers}

    def poses(self, name):
        """Return the poses (n, 4, 4) of a link, an obstacle or a marker; None is the root."""
        if name not in self._attached:
            return self._links[name]
        parent, T_parent_frame = self._attached[name]
        return self.poses(parent) @ T_parent_frame

    def poses_in(self, name, base):
        """Return the poses (n, 4, 4) of one frame in another, as both move."""
        return inverse(self.poses(base)) @ self.poses(name)

    def near_pairs(self, within):
        """Yield each checked pair whose bounding boxes, over all states, come `within` metres of each other."""
        sweeps, allowed = self._sweeps, {*map(frozenset, self.scene.allowed)}
        allowed |= {frozenset((o.name, link)) for o in self.scene.obstacles if o.link for link in grip_links(o)}
        lower = np.array([sweep.lower.min(axis=0) for sweep in sweeps]).reshape(-1, 3)
        upper = np.array([sweep.upper.max(axis=0) for sweep in sweeps]).reshape(-1, 3)
        bodies = np.array([self._bodies[sweep.solid.link] for sweep in sweeps])
        overlap = (lower[:, None] - upper <= within).all(axis=2)
        for i, j in np.argwhere(overlap & overlap.T & (bodies[:, None] < bodies)):
            pair = Pair(sweeps[i], sweeps[j])
            if pair.names not in allowed and pair.names not in self.robot.disabled_pairs:
                yield pair

    def clearance(self, within=0.05):
        """Return the least signed distance of any checked pair. It is exact if it is under `within`."""
        least = np.inf
        for pair in self.near_pairs(within):
            least = min(least, pair.distances(np.clip(least, 0, within)).min())
        return least

    @functools.cached_property
    def _sweeps(self):
        solids = [*self.robot.solids, *map(Solid.from_obstacle, self.scene.obstacles)]
        return [Sweep(solid, self._links[solid.link]) for solid in solids]


def grip_links(holder):
    """Return the links that may touch an object, from the held obstacle or from the step that attaches it."""
    return (holder.link, *holder.touch_links)
