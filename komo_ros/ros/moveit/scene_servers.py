"""move_group's topics and services for the planning scene. This needs moveit_msgs."""

from collections.abc import Callable
from typing import Any

import moveit_msgs.msg as moveit
from moveit_msgs import srv

from komo_ros.ros.moveit import records
from komo_ros.ros.moveit.capabilities import MoveGroupContext
from komo_ros.ros.moveit.conversions import read_attached_object, read_change, read_scene, read_world, write_scene
from komo_ros.ros.moveit.listing import Listing
from komo_ros.ros.moveit.monitored_scene import MonitoredScene
from komo_ros.ros.moveit.planning_scene import apply_to
from komo_ros.ros.scene.inputs import Fill
from komo_ros.ros.scene.update import SceneEdit


def offer_scene(context: MoveGroupContext) -> None:
    """Offer the scene's topics and services. Their messages take turns with those of the node's own."""
    inputs, node = context.parts.scenes.inputs, context.parts.process.node
    logger = node.get_logger()

    def write(listing: Listing) -> Any:
        return write_scene(listing, context.robot, node.get_clock().now().to_msg())

    def listen(kind: Any, name: str, read: Callable[[Any], records.SceneChange]) -> None:
        inputs.subscribe(
            kind, name, lambda sent: context.change(read(sent)), lambda sent, edit: preview(read(sent), edit)
        )

    def preview(change: records.SceneChange, edit: SceneEdit) -> None:
        apply_to(edit, context.robot_context, change)

    def get(request: Any) -> Fill:
        wanted = request.components.components
        return lambda response: setattr(response, "scene", write(context.listing(wanted)))

    def apply(request: Any) -> Fill:
        success = context.change(read_scene(request.scene))
        return lambda response: setattr(response, "success", success)

    listen(moveit.CollisionObject, "collision_object", lambda message: records.SceneChange([read_change(message)]))
    listen(
        moveit.AttachedCollisionObject,
        "attached_collision_object",
        lambda message: records.SceneChange(state=records.State(attached=[read_attached_object(message)])),
    )
    listen(moveit.PlanningScene, "planning_scene", read_scene)
    listen(moveit.PlanningSceneWorld, "planning_scene_world", read_world)
    context.parts.scenes.offer_clearing("clear_octomap")
    monitored = MonitoredScene(node, moveit.PlanningScene, context.robot_context, context.current, write)
    context.parts.process.on_tick.append(monitored.tick)
    inputs.serve(
        srv.GetPlanningScene,
        "get_planning_scene",
        get,
        lambda request, edit: None,
        lambda result, response: logger.error(f"get_planning_scene failed: {result.message}"),
    )
    inputs.serve(
        srv.ApplyPlanningScene,
        "apply_planning_scene",
        apply,
        lambda request, edit: preview(read_scene(request.scene), edit),
        lambda result, response: logger.error(f"apply_planning_scene was refused: {result.message}"),
    )
