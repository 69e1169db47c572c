"""Requests in MoveIt's terms, on a planner with no node. They need the common messages, but not moveit_msgs."""

from xml.etree import ElementTree

import numpy as np
import shape_msgs.msg as shapes
from komo_interfaces.msg import SceneUpdate
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit import planning_scene
from komo_ros.ros.moveit.extras import SceneExtras
from komo_ros.ros.moveit.listing import listing
from komo_ros.ros.moveit.records import (
    Change,
    Constraints,
    JointConstraint,
    OrientationConstraint,
    PlanQuery,
    PositionConstraint,
    SceneChange,
    Shapes,
    State,
)
from komo_ros.ros.moveit.request import plan, request_scene
from komo_ros.ros.moveit.robot_context import RobotContext
from komo_ros.ros.scene.update import SceneEdit, Tf, scene_of
from komo_ros.supervisor.request import ActiveRequest

from support import LEFT

JOINTS = tuple(f"joint{i}" for i in range(1, 8))
NO_STATE = State()


class NoTf(Tf):
    """As where tf2_ros is not installed."""

    def __init__(self):
        self._buffer = None


def pose(position=(0, 0, 0), orientation=(0, 0, 0, 1)):
    return to_messages.pose(komo.Pose(position, orientation))


def solid(kind, *dimensions):
    return shapes.SolidPrimitive(type=getattr(shapes.SolidPrimitive, kind), dimensions=list(map(float, dimensions)))


def thing(name, position, shape=None, **fields):
    return Change(name, pose=pose(position), geometry=[Shapes([shape or solid("SPHERE", 0.03)])], **fields)


def joints(q, tolerance=1e-4, names=JOINTS):
    return Constraints(
        [JointConstraint(name, float(value), tolerance, tolerance) for name, value in zip(names, q, strict=True)]
    )


def point(position, shape=None, link="tool", frame="", **fields):
    return PositionConstraint(link, frame, [Shapes([shape or solid("SPHERE", 1e-4)], [pose(position)])], **fields)


def turn(T, tolerances=(1e-3,) * 3, parameterization=0, link="tool", frame=""):
    return OrientationConstraint(
        link, frame, Rotation.from_matrix(T[:3, :3]).as_quat().tolist(), tolerances, parameterization
    )


def at(T, **fields):
    return Constraints(positions=[point(T[:3, 3], **fields)], orientations=[turn(T)])


def state(q, **fields):
    return State(to_messages.joint_state(dict(zip(JOINTS, q, strict=True))), **fields)


class Bench:
    """A scene, and a robot that stands at `measured`."""

    def __init__(self, planner, srdf=None):
        self.planner, self.scene, self.extras, self._planners = planner, komo.Scene(), SceneExtras(), {}
        self.measured = dict.fromkeys(planner.robot.group_joints(), 0.0) | dict(
            zip(planner.joint_names, LEFT, strict=False)
        )
        srdf = ElementTree.fromstring(srdf) if srdf else ElementTree.parse(DEMO_ROBOT["srdf"]).getroot()
        self.context = RobotContext(
            self._group, srdf, NoTf(), lambda: self.measured, lambda: self.measured, lambda given: given
        )

    def _group(self, name):
        if name in ("", self.planner.group):
            return self.planner
        return komo.Planner(self.planner.robot, name, self.planner.parameters)

    def apply(self, *changes, attached=(), **fields):
        """Change the scene as the node does, and return the objects that were missing."""
        change = SceneChange(changes, **{"state": State(attached=attached), **fields})
        return self._edit(lambda edit: planning_scene.apply_to(edit, self.context, change))

    def update(self, **fields):
        """Change the scene as `~/update_scene` does."""
        self._edit(lambda edit: edit.apply(SceneUpdate(**fields), None))

    def _edit(self, apply):
        kinematics, context = self.planner.kinematics, self.context
        answer = apply(
            edit := SceneEdit(kinematics, context.tf, context.measured, self.scene, self.scene.allowed, self.extras)
        )
        self.planner.world(scene := scene_of(edit.things, edit.allowed, edit.link_padding))
        self.scene, self.extras = scene, edit.extras
        return answer

    def listing(self, components=0):
        return listing(self.context, self.scene, self.extras, components, self.measured)

    def here(self, start=NO_STATE, diff=None, group=""):
        return request_scene(self.context, self.context.planner(group), (self.scene, self.extras), start, diff)

    def plan(self, *goals, group="", diff=None, **fields):
        query = PlanQuery(group, goals, **fields)
        return plan(self.here(query.start, diff, group), query, ActiveRequest()).result

    def contact(self, start=NO_STATE, diff=None):
        here = self.here(start, diff)
        return set(self.planner.check_state(here.start, here.resolved.request.scene).contact or ())

    def tool(self, q):
        return self.planner.kinematics.transform("tool", np.asarray(q))
