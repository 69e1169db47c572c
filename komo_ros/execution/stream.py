"""A stream of trajectories on joint_trajectory_controller's topic: which controllers take one, and its messages.

The controller runs each message from wherever its stamp puts it. So all messages are cut from one commanded curve, and
each reaches back before its stamp. It then does not matter in which cycle a message is taken, or whether some are lost,
as long as one arrives before the time at which its newest command leaves the older ones.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.description.model import FOLLOWS, Controller
from komo_ros.execution.commands import sharing_none
from komo_ros.execution.progress import short_way
from komo_ros.execution.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory

BLENDS_PARAMETER = "allow_trajectory_replacement"  # of controllers after 6.9.0, which then take a past stamp for now
SPEED_SCALING_TOPIC = "speed_scaling_state_broadcaster/speed_scaling"  # in percent, as Universal Robots' driver has it

_SAME_TIME = 1e-6  # seconds


def streaming(controllers: Sequence[Controller], joints: Sequence[str], replaces: bool) -> tuple[Controller, ...]:
    """Return the controllers that take a stream for some joints between them, or say why there are none."""
    chosen = sharing_none(controllers, joints)
    if not replaces:
        why = "it replaces the running trajectory all the time, and can_replace_trajectory is false"
    elif lacking := [name for name in joints if all(name not in each.joints for each in chosen)]:
        why = f"no controller has {', '.join(lacking)}; name one in controllers_file"
    elif untimed := [each for each in chosen if each.kind != FOLLOWS]:
        why = f"'{untimed[0].name}' takes {untimed[0].kind} goals, and no stream; choose a group without its joints"
    elif unheard := [each for each in chosen if not each.topic]:
        why = f"'{unheard[0].name}' has only an action, and a stream needs a topic"
    else:
        return tuple(chosen)
    raise Failure(Status.EXECUTION_FAILED, f"the servo cannot start: {why}")


def _rows(trajectory: Trajectory) -> tuple[Array, Array, Array]:
    return trajectory.positions, trajectory.velocities, trajectory.accelerations


class CommandedCurve:
    """What the controller has run lately, and then the newest command to its end. It moves until `moves_until`."""

    def __init__(self, joint_names: tuple[str, ...], position: Array) -> None:
        rest = np.zeros((2, len(position)))
        self.trajectory = Trajectory(joint_names, np.array([-1.0, 0.0]), rest + position, rest, rest)
        self.moves_until = -np.inf

    def _point_before(self, time: float) -> int:
        times = self.trajectory.times
        return min(max(int(times.searchsorted(time, "right")) - 1, 0), len(times) - 2)

    def branch(self, command: Trajectory, begin: float, keep_from: float) -> None:
        """Let a command take over at `begin`, in the state that the curve has then. Forget all before `keep_from`."""
        old = self.trajectory
        kept = slice(self._point_before(min(keep_from, begin - _SAME_TIME)), old.times.searchsorted(begin - _SAME_TIME))
        rows = (np.concatenate([before[kept], new]) for before, new in zip(_rows(old), _rows(command), strict=True))
        self.trajectory = Trajectory(old.joint_names, np.concatenate([old.times[kept], begin + command.times]), *rows)
        moves = (command.positions != command.positions[0]).any()
        self.moves_until = begin + command.duration if moves else min(self.moves_until, begin)

    def message(self, now: float, reach_back: float) -> Trajectory:
        """Return the curve from `reach_back` seconds before `now`, or earlier. Its time zero is `now`."""
        whole, first = self.trajectory, self._point_before(now - reach_back)
        times = np.round(whole.times[first:] - round(now, 9), 9)
        return Trajectory(whole.joint_names, times, *(part[first:] for part in _rows(whole)))

    def offset(self, position: Array, wraps: NDArray[np.bool_], begin: float, end: float) -> Array:
        """Return how far each joint is from the nearest state that the curve has between two times."""
        count = min(max(round((end - begin) / TUNING.stream_sample_time), 2), TUNING.max_chords)
        offsets = short_way(position - self.trajectory.sample(np.linspace(begin, end, count)), wraps)
        return np.asarray(offsets[np.abs(offsets).max(axis=1).argmin()])


class ClockWatch:
    """Compares the node's time with the wall's. A simulator's clock may run at any rate, so it jumps only by far."""

    def __init__(self, is_simulated: bool) -> None:
        self._ahead = TUNING.simulated_clock_jump if is_simulated else TUNING.clock_jump
        self._behind = np.inf if is_simulated else TUNING.clock_jump
        self._last: tuple[float, float, float] | None = None
        self._moved = 0.0
        self.stood = 0.0  # seconds of wall time for which the clock has not moved

    def jump(self, before: float, now: float, after: float) -> float:
        """Take the time, which was read between two of the wall's. Return the seconds of a jump, or zero."""
        last, self._last = self._last, (before, now, after)
        if last is None or now != last[1]:
            self._moved = after
        self.stood = after - self._moved
        if last is None:
            return 0.0
        passed, least, most = now - last[1], before - last[2], after - last[0]
        if passed > most + self._ahead:
            return passed - most
        return passed - least if passed < max(least - self._behind, -TUNING.clock_jump) else 0.0
