"""The services that list the planners, and get and set their parameters."""

import contextlib
from collections.abc import Callable
from typing import Any

from moveit_msgs import srv
from moveit_msgs.msg import PlannerInterfaceDescription

from komo_ros.common.errors import InvalidInput
from komo_ros.planning.parameters import DECLARATIONS
from komo_ros.ros.moveit.desk import Desk
from komo_ros.ros.moveit.planner_params import DEFAULT_PLANNER, PIPELINE, PLANNERS
from komo_ros.ros.runtime.settings import Settings


class PlannerServices:
    """They wait behind no plan, since RViz's panel blocks until its answer comes.

    Clients do not wait for `set_planner_params`. It is heard with the scene's messages, which every plan catches up on.
    """

    def __init__(self, desk: Desk, settings: Settings) -> None:
        self._desk, self._settings, self._params = desk, settings, desk.cell.planner_params
        self._offer(srv.QueryPlannerInterfaces, "query_planner_interface", self._query)
        self._offer(srv.GetPlannerParams, "get_planner_params", self._get)
        self._offer(srv.SetPlannerParams, "set_planner_params", self._set)

    def _offer(self, kind: Any, name: str, serve: Callable[[Any, Any], Any]) -> None:
        def hear(request: Any, send: Callable[[Any], None]) -> None:
            response = serve(request, kind.Response())
            with contextlib.suppress(Exception):  # the client may have gone
                send(response)

        self._desk.scenes.inputs.in_order.serve(kind, name, hear)

    def _query(self, _: Any, response: Any) -> Any:
        response.planner_interfaces = [
            PlannerInterfaceDescription(name=DEFAULT_PLANNER, pipeline_id=PIPELINE, planner_ids=list(PLANNERS))
        ]
        return response

    def _get(self, request: Any, response: Any) -> Any:
        values = self._params.get(request.planner_config, request.group, self._settings.planning)
        response.params.keys, response.params.values = list(values), list(values.values())
        response.params.descriptions = [DECLARATIONS[key].description for key in values]
        return response

    def _set(self, request: Any, response: Any) -> Any:
        keys, values = request.params.keys, request.params.values
        try:
            self._params.set(request.planner_config, request.group, keys, values, replace=request.replace)
        except InvalidInput as error:  # the response has no fields, so the log and the diagnostics show it
            self._desk.conclude("set_planner_params", error, is_plan=True)
        return response
