"""The one place that tells the kinds of goal apart."""

from komo_ros.common import checks
from komo_ros.common.errors import InvalidInput
from komo_ros.planning.goal_kinds import JointGoal, NamedGoal, PoseGoal
from komo_ros.planning.goals.destination import Anywhere, Destination
from komo_ros.planning.goals.joint_goal import joint_destination, named_state
from komo_ros.planning.goals.pose_goal import pose_destination
from komo_ros.planning.job import Job
from komo_ros.planning.request import Request


def resolve(job: Job, request: Request) -> Destination:
    """Return where a request goes, or say why it cannot."""
    match request.goal:
        case NamedGoal(name):
            return joint_destination(job, named_state(job, checks.text(name, "the named goal")))
        case JointGoal(joints):
            return joint_destination(job, joints)
        case PoseGoal() as goal:
            return pose_destination(job, goal, bool(request.tasks))
    if not request.tasks:
        raise InvalidInput("the request has neither a goal nor a task")
    return Anywhere()
