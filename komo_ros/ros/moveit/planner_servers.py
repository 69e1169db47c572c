"""The services for the list of planners, and for their parameters. This needs moveit_msgs."""

from collections.abc import Callable
from typing import Any

import moveit_msgs.msg as moveit
from moveit_msgs import srv

from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import Robot
from komo_ros.planning.base.parameters import DECLARATIONS
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.moveit.records import DEFAULT_PLANNER, PIPELINE, PLANNERS, PlannerParams
from komo_ros.ros.scene.inputs import InOrder, Send


class PlannerServers:
    """They wait behind no plan, since RViz's panel blocks on them.

    Clients do not wait for `set_planner_params`, so a plan must first catch up on `in_order`. Its response has no
    fields, so a refusal goes to `on_refusal`.
    """

    def __init__(self, node: Any, settings: Settings, robot: Robot) -> None:
        self.params, self.in_order, self._settings = PlannerParams(robot.groups), InOrder(node), settings
        self.on_refusal: Callable[[InvalidInput], object] = lambda error: node.get_logger().warning(str(error))
        self.in_order.serve(srv.GetPlannerParams, "get_planner_params", self._get)
        self.in_order.serve(srv.SetPlannerParams, "set_planner_params", self._set)
        self.in_order.serve(srv.QueryPlannerInterfaces, "query_planner_interface", self._list)

    def _list(self, request: Any, send: Send) -> None:
        own = moveit.PlannerInterfaceDescription(name=DEFAULT_PLANNER, pipeline_id=PIPELINE, planner_ids=list(PLANNERS))
        send(srv.QueryPlannerInterfaces.Response(planner_interfaces=[own]))

    def _get(self, request: Any, send: Send) -> None:
        values = self.params.get(request.planner_config, request.group, self._settings.planning)
        found = moveit.PlannerParams(keys=list(values), values=list(values.values()))
        found.descriptions = [DECLARATIONS[key].description for key in values]
        send(srv.GetPlannerParams.Response(params=found))

    def _set(self, request: Any, send: Send) -> None:
        keys, values = request.params.keys, request.params.values
        try:
            self.params.set(request.planner_config, request.group, keys, values, replace=request.replace)
        except InvalidInput as error:
            self.on_refusal(error)
        send(srv.SetPlannerParams.Response())
