"""How much of its limits a trajectory uses, and which of them sets its pace."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.trajectory.tuning import TUNING

LimitName = tuple[str, str]  # the kind of limit, such as "velocity" or "tool_speed", and its joint or frame


class LimitUsage(NamedTuple):
    """A valid trajectory with the limits that it was timed within."""

    trajectory: Trajectory
    rates: Sequence[Array]  # the joints' limits of velocity, acceleration and jerk
    ratios: Mapping[
        LimitName, Array
    ]  # of the other limits, at even samples of each piece: the time factor that each needs
    effort_shares: Mapping[str, float]  # each joint's peak

    def binding(self) -> list[LimitName | None]:
        """Return the limit that each piece is nearest to, or None where it is near to none."""
        motion, ratios, pieces = self.trajectory, dict[LimitName, Array](), len(self.trajectory.times) - 1
        for name, samples in self.ratios.items():
            ratios[name] = np.maximum(samples[:-1], samples[1:]).reshape(pieces, -1).max(axis=1)
        jerks = np.abs(np.diff(motion.accelerations, axis=0)) / np.diff(motion.times)[:, None]
        peaks = [np.maximum(abs(rows[:-1]), abs(rows[1:])) for rows in (motion.velocities, motion.accelerations)]
        for order, (kind, values) in enumerate(zip(("velocity", "acceleration", "jerk"), [*peaks, jerks], strict=True)):
            by_joint = (values / self.rates[order]).T ** (1 / (order + 1))
            ratios |= {(kind, name): each for name, each in zip(motion.joint_names, by_joint, strict=True)}
        names, table = list(ratios), np.array(list(ratios.values()))
        nearest = zip(table.argmax(axis=0).tolist(), table.max(axis=0).tolist(), strict=True)
        return [names[row] if ratio >= TUNING.binding_ratio else None for row, ratio in nearest]


def limited_by(usages: Sequence[LimitUsage]) -> LimitName | None:
    """Return the limit that binds for the longest time in these motions, or None if none ever does."""
    seconds = Counter[LimitName]()
    for usage in usages:
        for name, length in zip(usage.binding(), np.diff(usage.trajectory.times).tolist(), strict=True):
            if name is not None:
                seconds[name] += length
    return max(seconds, key=seconds.__getitem__, default=None)
