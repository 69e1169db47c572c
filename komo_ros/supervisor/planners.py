"""One planner for each group that has been asked for."""

import threading
from collections.abc import Callable, Sequence

from komo_ros.common.errors import InvalidInput
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.planner import Planner


class PlannerCache:
    """Making a planner may block, so only worker threads ask for one. Each is given the present `parameters`."""

    def __init__(self, default: Planner, parameters: Callable[[], Parameters]) -> None:
        self.default, self._parameters, self._lock = default, parameters, threading.Lock()
        self._planners = {"": default, default.group or "": default}

    def named(self, group: str) -> Planner:
        """Return a group's planner. An empty name is the default group."""
        if group not in self._planners:  # one that is there waits for no other to be made
            with self._lock:
                if group not in self._planners:
                    self._planners[group] = Planner(self.default.robot, group)
        planner = self._planners[group]
        planner.parameters = self._parameters()
        return planner

    def with_joints(self, joints: Sequence[str]) -> Planner:
        """Return the planner of the group that has exactly these joints."""
        for group, own in {"": self.default.joint_names, **self.default.robot.groups}.items():
            if sorted(own) == sorted(joints):
                return self.named(group)
        raise InvalidInput(f"no group has exactly the joints {', '.join(joints[:30]) or 'none'}")
