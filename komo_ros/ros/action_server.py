"""An action server whose cost for each goal does not grow with the goals before it.

rcl lists every goal that it remembers in each status message, and every client reads the whole list three times a
goal: 12 ms, with ten seconds of goals sent back to back. So rcl forgets a goal almost at once, and results wait here.
This overrides two private methods of rclpy, and the tests ask for a result late to notice if they change.
"""

from collections import OrderedDict
from typing import Any

from rclpy.action import ActionServer

_LISTED = 0.05  # seconds
_KEPT = 256


class BriefActionServer(ActionServer):
    """Keeps the last results by count, not by age."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._kept: OrderedDict[bytes, Any] = OrderedDict()
        super().__init__(*arguments, result_timeout=_LISTED, **options)

    def add_future(self, future: Any) -> None:
        """Keep a result's future from the executor, so that the answer leaves at once and not a spin later."""

    def remove_future(self, future: Any) -> None:
        """There is none to remove."""

    async def _execute_expire_goals(self, expired_goals: Any) -> None:
        for key in (bytes(goal.goal_id.uuid) for goal in expired_goals):
            self._kept[key] = self._result_futures[key]
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
        await super()._execute_expire_goals(expired_goals)

    async def _execute_get_result_request(self, request_header_and_message: Any) -> None:
        header, request = request_header_and_message
        if (future := self._kept.get(bytes(request.goal_id.uuid))) is not None:
            self._send_result_response(header, future)
        else:
            await super()._execute_get_result_request(request_header_and_message)
