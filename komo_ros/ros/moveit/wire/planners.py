"""The services that list the planners, and get and set their parameters."""

from typing import Any

from moveit_msgs import srv
from moveit_msgs.msg import PlannerInterfaceDescription

from komo_ros.common.errors import InvalidInput
from komo_ros.planning.parameters import DECLARATIONS
from komo_ros.ros.moveit.desk import Desk
from komo_ros.ros.moveit.planner_params import DEFAULT_PLANNER, PIPELINE, PLANNERS
from komo_ros.ros.runtime.action_server import DEEP
from komo_ros.ros.runtime.settings import Settings


class PlannerServices:
    """They are answered on the executor, behind no plan, since RViz's panel blocks until then."""

    def __init__(self, node: Any, desk: Desk, settings: Settings) -> None:
        self._desk, self._settings, self._params = desk, settings, desk.cell.planner_params
        node.create_service(srv.QueryPlannerInterfaces, "query_planner_interface", self._query, qos_profile=DEEP)
        node.create_service(srv.GetPlannerParams, "get_planner_params", self._get, qos_profile=DEEP)
        node.create_service(srv.SetPlannerParams, "set_planner_params", self._set, qos_profile=DEEP)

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
