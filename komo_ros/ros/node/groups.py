"""One planner for each group that has been asked for."""

import threading
from collections.abc import Sequence

from komo_ros.common.errors import InvalidInput
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.parameters import Settings


class PlannerCache:
    """Making a planner may block, so only lanes ask for one. Each follows the node's parameters."""

    def __init__(self, settings: Settings, default: Planner) -> None:
        self.default, self._settings, self._lock = default, settings, threading.Lock()
        self._planners = {"": default, default.group or "": default}

    def named(self, group: str) -> Planner:
        """Return a group's planner. An empty name is the node's own group."""
        if group not in self._planners:  # one that is there waits for no other to be made
            with self._lock:
                if group not in self._planners:
                    self._planners[group] = Planner(self.default.robot, group)
        planner = self._planners[group]
        planner.parameters = self._settings.planning
        return planner

    def with_joints(self, joints: Sequence[str]) -> Planner:
        """Return the planner of the group that has exactly these joints."""
        for group, own in {"": self.default.joint_names, **self.default.robot.groups}.items():
            if sorted(own) == sorted(joints):
                return self.named(group)
        raise InvalidInput(f"no group has exactly the joints {', '.join(joints[:30]) or 'none'}")
