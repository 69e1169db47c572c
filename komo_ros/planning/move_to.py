"""The one call."""

from komo_ros.collision.scene import Scene
from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import Robot
from komo_ros.description.pose import Pose
from komo_ros.planning.goal_kinds import Goal, JointGoal, JointValues, PoseGoal
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result, failed


def move_to(
    robot: Robot | Planner,
    start: JointValues,
    frame: str | None = None,
    target: Pose | str | None = None,
    align_axes: int = 7,
    *,
    joints: JointValues | None = None,
    scene: Scene | None = None,
    **parameters: object,
) -> Result:
    """Plan a motion that brings `frame` to `target`, a pose or another frame; or one that ends at `joints`.

    `align_axes` are the frame's axes to align with the target's: x 1, y 2, z 4. Any planning parameter may follow
    by name, such as `iterate`, `collision_margin` or `preset="paper"`. A `Robot` plans all its joints; pass a
    `Planner` to plan a group, or to save preparing the robot on every call.
    """
    planner = robot if isinstance(robot, Planner) else Planner(robot)
    try:
        goal: Goal
        if joints is not None and frame is None and target is None:
            goal = JointGoal(joints)
        elif joints is not None or frame is None or target is None:
            raise InvalidInput("move_to needs either a frame and a target, or joints")
        elif isinstance(target, str):
            goal = PoseGoal(frame, align_axes=align_axes, relative_to=target)
        else:
            goal = PoseGoal(frame, target, align_axes=align_axes)
        request = Request(start, goal, scene=scene or Scene(), parameters=parameters)
    except InvalidInput as error:
        return failed(error)
    return planner.plan(request)
