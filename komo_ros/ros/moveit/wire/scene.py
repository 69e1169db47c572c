"""The scene's topics and services."""

from collections.abc import Callable
from typing import Any

from moveit_msgs.msg import AttachedCollisionObject, CollisionObject, PlanningScene
from moveit_msgs.srv import ApplyPlanningScene, GetPlanningScene
from rclpy.callback_groups import ReentrantCallbackGroup

from komo_ros.planning.request import failed
from komo_ros.ros.moveit.desk import Desk
from komo_ros.ros.moveit.records import SceneChange, State
from komo_ros.ros.moveit.wire import reading, writing
from komo_ros.ros.runtime.action_server import DEEP
from komo_ros.ros.runtime.in_order import InOrder


class SceneInterface:
    """`topics.catch_up` must be called before any request, so that it sees what its client published before it."""

    def __init__(self, node: Any, desk: Desk) -> None:
        self._desk, self._logger, self.topics = desk, node.get_logger(), InOrder(node)
        self._listen(CollisionObject, "collision_object", lambda message: SceneChange([reading.change(message)]))
        self._listen(
            AttachedCollisionObject,
            "attached_collision_object",
            lambda message: SceneChange(state=State(grips=[reading.grip(message)])),
        )
        self._listen(PlanningScene, "planning_scene", reading.scene)
        options = {"callback_group": ReentrantCallbackGroup(), "qos_profile": DEEP}
        node.create_service(GetPlanningScene, "get_planning_scene", self._get, **options)
        node.create_service(ApplyPlanningScene, "apply_planning_scene", self._apply, **options)

    def _listen(self, kind: Any, name: str, read: Callable[[Any], SceneChange]) -> None:
        desk = self._desk
        self.topics.subscribe(kind, name, lambda message: desk.scenes.hear(name, lambda: desk.change(read(message))))

    async def _get(self, request: Any, response: Any) -> Any:
        self.topics.catch_up()
        desk, wanted = self._desk, request.components.components
        try:
            response.scene = await desk.scenes.updates.run(lambda: writing.scene(desk.listing(wanted), desk.robot))
        except Exception as error:
            self._logger.error(f"get_planning_scene failed: {failed(error).message}")
        return response

    async def _apply(self, request: Any, response: Any) -> Any:
        self.topics.catch_up()
        try:
            response.success = await self._desk.scenes.updates.run(
                lambda: self._desk.change(reading.scene(request.scene))
            )
        except Exception as error:
            self._logger.error(f"apply_planning_scene was refused: {failed(error).message}")
        return response
