"""The scene's topics and services."""

from collections.abc import Callable
from typing import Any

from moveit_msgs.msg import AttachedCollisionObject, CollisionObject, PlanningScene
from moveit_msgs.srv import ApplyPlanningScene, GetPlanningScene

from komo_ros.ros.moveit.desk import Desk
from komo_ros.ros.moveit.records import SceneChange, State
from komo_ros.ros.moveit.wire import reading, writing
from komo_ros.ros.scene.inputs import Fill


class SceneInterface:
    """Their messages take turns with those of the node's own topic and service."""

    def __init__(self, node: Any, desk: Desk) -> None:
        self._desk, logger = desk, node.get_logger()
        self._listen(CollisionObject, "collision_object", lambda message: SceneChange([reading.change(message)]))
        self._listen(
            AttachedCollisionObject,
            "attached_collision_object",
            lambda message: SceneChange(state=State(grips=[reading.grip(message)])),
        )
        self._listen(PlanningScene, "planning_scene", reading.scene)
        desk.scenes.inputs.serve(
            GetPlanningScene,
            "get_planning_scene",
            self._get,
            lambda request, edit: None,
            lambda result, response: logger.error(f"get_planning_scene failed: {result.message}"),
        )
        desk.scenes.inputs.serve(
            ApplyPlanningScene,
            "apply_planning_scene",
            self._apply,
            lambda request, edit: desk.preview(reading.scene(request.scene), edit),
            lambda result, response: logger.error(f"apply_planning_scene was refused: {result.message}"),
        )

    def _listen(self, kind: Any, name: str, read: Callable[[Any], SceneChange]) -> None:
        desk = self._desk
        desk.scenes.inputs.subscribe(
            kind, name, lambda sent: desk.change(read(sent)), lambda sent, edit: desk.preview(read(sent), edit)
        )

    def _get(self, request: Any) -> Fill:
        desk, wanted = self._desk, request.components.components
        return lambda response: setattr(response, "scene", writing.scene(desk.listing(wanted), desk.robot))

    def _apply(self, request: Any) -> Fill:
        success = self._desk.change(reading.scene(request.scene))
        return lambda response: setattr(response, "success", success)
