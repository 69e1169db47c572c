"""The shapes that take part in a world, and which of them are checked against which."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.outline import OUTLINE, outline
from komo_ros.collision.reach import travel_of
from komo_ros.collision.scene import Obstacle, SceneIndex
from komo_ros.common import sizes
from komo_ros.common.arrays import IntArray, Records
from komo_ros.description.shapes import Shape
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.skeleton import Mount


class Members(NamedTuple):
    """The shapes of the links, then those that the robot holds, then fixed obstacles."""

    names: list[str]
    shapes: list[Shape]
    outlines: Records
    mounts: IntArray  # the carrier of each shape that is on the robot

    def holding(self, held: Sequence[Obstacle], frames: Mapping[str, Mount]) -> "Members":
        """Return these, which must all be on the robot, and the held obstacles."""
        if not held:
            return self
        mounts = [frames[obstacle.name] for obstacle in held]
        outlines = [outline(o.shape, mount.T_carrier_frame) for o, mount in zip(held, mounts, strict=True)]
        carriers = np.array([*self.mounts, *(mount.carrier for mount in mounts)], np.int64)
        return self._with(held, outlines)._replace(mounts=carriers)

    def among(self, index: SceneIndex, numbers: Sequence[int]) -> "Members":
        """Return these, and some of a scene's fixed obstacles."""
        return self._with([index.fixed[i] for i in numbers], [index.fixed_outlines[i] for i in numbers])

    def _with(self, obstacles: Sequence[Obstacle], outlines: list[bytes]) -> "Members":
        return Members(
            self.names + [obstacle.name for obstacle in obstacles],
            self.shapes + [obstacle.shape for obstacle in obstacles],
            np.frombuffer(bytearray().join([self.outlines.tobytes(), *outlines]), OUTLINE),
            self.mounts,
        )


class RobotBodies:
    """The robot's share of a world, which is made once: its shapes, and which are checked against which."""

    def __init__(self, kinematics: Kinematics, skipped: Mapping[frozenset[str], str]) -> None:
        self.skipped = skipped  # pairs of links, and why
        self.travel = travel_of(kinematics)
        self.bounded = bool(np.isfinite(self.travel).any())  # whether its reach depends on any limit
        parts = [(link.name, collision) for link in kinematics.robot.links for collision in link.collisions]
        mounts = [kinematics.skeleton.mount(name) for name, _ in parts]
        outlines = [
            outline(part.shape, mount.T_carrier_frame @ part.T_link_shape)
            for mount, (_, part) in zip(mounts, parts, strict=True)
        ]
        self.members = Members(
            [name for name, _ in parts],
            [part.shape for _, part in parts],
            np.frombuffer(bytearray().join(outlines), OUTLINE),
            np.array([mount.carrier for mount in mounts], np.int64),
        )
        self._checked = self.members.mounts[:, None] != self.members.mounts
        _uncheck(self._checked, self.members.names, [(min(pair), max(pair)) for pair in skipped])

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.members = self.members._replace(outlines=self.members.outlines.view(OUTLINE).copy())

    def checked(self, members: Members, allowed: Sequence[tuple[str, str]]) -> NDArray[np.bool_]:
        """Return a row for each shape that is on the robot, which marks the shapes that it must not touch."""
        sizes.require_at_most(len(members.mounts) * len(members.names), sizes.PAIRS, "pairs of shapes")
        checked, own = np.ones((len(members.mounts), len(members.names)), bool), len(self._checked)
        checked[:own, :own] = self._checked
        _uncheck(checked, members.names, allowed)
        return checked


def _uncheck(checked: NDArray[np.bool_], names: Sequence[str], allowed: Sequence[tuple[str, str]]) -> None:
    spans: dict[str, slice] = {}  # the shapes of one name follow each other
    for number, name in enumerate(names if allowed else ()):
        spans[name] = slice(spans[name].start if name in spans else number, number + 1)
    for first, second in allowed:
        if first in spans and second in spans:
            checked[spans[first], spans[second]] = checked[spans[second], spans[first]] = False
