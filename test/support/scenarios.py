"""What the demo arm must do on fake hardware, however the nodes were started."""

import numpy as np
import pytest
from komo_interfaces.msg import Attachment, SceneUpdate, Task
from sensor_msgs.msg import JointState

import komo_ros as komo
from komo_ros import Status

from support import WALL
from support.rig import at, curve, expect, obstacle
from support.ros_harness import until

DOWN = (0, 1, 0, 0)


def await_robot(client):
    until(lambda: client.call("check_state").status.code != Status.NO_ROBOT_STATE)


def plans_from_the_measured_state(client):
    states = client.listen(JointState, "joint_states")
    task = Task(map="position", frames=["tool"], window=[1.0, 1.0], mode=Task.EQUALITY, target=[0.4, 0.1, 0.4])
    for answer in (client.move(named_goal="upright"), client.call("plan_trajectory", tasks=[task])):
        assert expect(answer).trajectory.points[0].positions == until(lambda: states)[-1].position[:7]


def refuses_a_bad_goal_and_lives_on(client):
    expect(client.move(frame="toll", target=at((0.4, 0, 0.4))), Status.INVALID_REQUEST, "did you mean 'tool'")
    expect(client.move(named_goal="upright"))


def picks_and_places(client):
    def update(**changes):
        return expect(client.call("update_scene", update=SceneUpdate(**changes)))

    rod = komo.Obstacle("rod", komo.Cylinder(0.12, 0.015), komo.Pose((0.45, -0.3, 0.1)))
    update(clear=True, add=[obstacle(WALL), obstacle(rod)])
    expect(client.move(frame="tool", target=at((0, 0, 0.045), "rod", DOWN), execute=True), words="arrived")
    held = (
        update(attach=[Attachment(name="rod", link="hand", touch_links=["left_finger", "right_finger"])])
        .obstacles[1]
        .pose
    )
    assert held.header.frame_id == "hand"
    carried = curve(
        expect(client.move(frame="rod", target=at((0.45, 0.3, 0.1)), align_axes=4, execute=True)).trajectory
    )
    placed = update(detach=["rod"]).obstacles[1].pose.pose.position
    assert (placed.x, placed.y, placed.z) == pytest.approx((0.45, 0.3, 0.1), abs=2e-3)
    expect(client.move(named_goal="ready", execute=True))
    assert update().obstacles[1].pose.pose.position == placed
    update(clear=True)

    demo, p, q = komo.load_problems(komo.DEMO_FILE), held.pose.position, held.pose.orientation
    laden = komo.Scene(
        [WALL, komo.Obstacle("rod", rod.shape, komo.Pose((p.x, p.y, p.z), (q.x, q.y, q.z, q.w)), "hand")]
    )
    world = komo.Planner(demo.robot, demo.group).world(laden)
    paths = carried.sample(np.linspace(0, carried.duration, 500)), np.linspace(*carried.positions[[0, -1]], 50)
    taken, straight = (komo.maps.Distance("rod", "wall").evaluate(world, path)[0].min() for path in paths)
    assert straight < 0 < taken


ALL = (plans_from_the_measured_state, refuses_a_bad_goal_and_lives_on, picks_and_places)
