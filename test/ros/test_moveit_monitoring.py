"""What RViz's panel follows and waits for, with real rclpy. No test here needs moveit_msgs."""

import numpy as np
import pytest
from rclpy import Context, create_node
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.task import Future
from std_msgs.msg import ColorRGBA, String

import komo_ros as komo
from komo_ros.common.errors import Failure
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.declarations import FIXED
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.moveit.monitored_scene import MonitoredScene, SceneDiffs
from komo_ros.ros.moveit.objects import inverse
from komo_ros.ros.moveit.records import ADD, MOVE, REMOVE, AttachedObject, Change, Matrix, Shapes, State
from komo_ros.ros.moveit.startup import SemanticTopic
from komo_ros.ros.moveit.turns import Turns, with_carried
from komo_ros.ros.scene.update import CLOUD
from komo_ros.supervisor.request import ActiveRequest

from support.moveit import Bench, pose, solid, thing
from support.rig import ball
from support.ros_harness import LATCHED, until

TRIANGLE = Shapes([to_messages.triangles(komo.Mesh(np.eye(3), np.array([[0, 1, 2]])))], [pose((0, 0, 1))])
SCAN = Change("scan", pose=pose((2, 0, 0)), geometry=[Shapes([solid("BOX", 1, 1, 1)]), TRIANGLE])


class Viewer:
    """A second scene, which knows the first only by its diffs."""

    def __init__(self, bench):
        self.source, self.copy, self.diffs = bench, Bench(bench.planner), SceneDiffs(bench.context)

    def next(self):
        return self.diffs.next(self.source.scene, self.source.extras, dict(self.source.measured))

    def follow(self):
        """Apply the next diff, see that the scenes agree, and return the diff."""
        told = self.next()
        state = State(to_messages.joint_state(told.joints), None, told.attached, told.is_partial)
        settings = {name: getattr(told, name) for name in ("matrix", "padding", "scales", "colors", "is_diff")}
        assert not self.copy.apply(*told.changes, state=state, **settings)
        ours, theirs = ({each.name: each for each in b.scene.obstacles} for b in (self.source, self.copy))
        assert ours.keys() == theirs.keys() and set(self.source.scene.allowed) == set(self.copy.scene.allowed)
        for name, own in ours.items():
            assert own.link == theirs[name].link and own.pose.matrix == pytest.approx(theirs[name].pose.matrix)
        assert self.next() is None
        return told


def operations(told):
    return sorted((change.name, change.operation) for change in told.changes)


def test_diffs_bring_a_viewer_up_to_date_and_send_a_mesh_once(planner):
    viewer = Viewer(bench := Bench(planner))
    bench.apply(SCAN, thing("cup", (1, 1, 1)))
    whole = viewer.follow()
    assert not whole.is_diff and isinstance(whole.changes[-1].geometry[1].shapes[0].vertices, np.ndarray)
    bench.measured["joint1"] += 0.1
    told = viewer.follow()
    assert told.is_partial and not (told.changes or told.matrix.names or told.padding)
    assert told.joints["joint1"] == bench.measured["joint1"] and "gripper_mimic" in told.joints
    bench.apply(Change("scan", MOVE, pose=pose((3, 0, 0), (0, 0, 0.6, 0.8))))
    bench.update(add=[ball("own", (0, 2, 0))])
    assert operations(viewer.follow()) == [("own", ADD), ("scan", MOVE)]
    bench.apply(thing("cup", (1, 1, 1), solid("SPHERE", 0.04)), Change("own", REMOVE))
    assert operations(viewer.follow()) == [("cup", ADD), ("own", REMOVE)]
    for attached, expected in [
        (AttachedObject("hand", Change("cup")), []),
        (AttachedObject("forearm", Change("cup")), []),
        (AttachedObject("", Change("cup", REMOVE)), [("cup", ADD)]),
        (AttachedObject("hand", thing("lid", (0, 0, 0.2), frame="tool")), []),
    ]:
        bench.apply(attached=[attached])
        assert operations(viewer.follow()) == expected
    bench.update(remove=["lid"])
    assert not viewer.follow().changes
    red = {"cup": ColorRGBA(r=1.0, a=1.0)}
    bench.apply(matrix=Matrix(["cup", "hand"], [[True] * 2] * 2), scales={"hand": 1.1}, colors=red)
    assert viewer.follow().colors == red and viewer.copy.scene.link_padding["hand"] > 0
    bench.apply(Change("cup", REMOVE))
    assert operations(viewer.follow()) == [("cup", REMOVE)] and not bench.listing().colors
    bench.scene = komo.Scene(
        [*bench.scene.obstacles, komo.Obstacle(CLOUD, komo.PointCloud([[1, 1, 1]]))],
        bench.scene.markers,
        link_padding=bench.scene.link_padding,
    )
    assert viewer.next() is None


def test_a_robot_that_drives_moves_only_its_own_obstacles(planner):
    srdf = '<robot><virtual_joint name="wheels" type="planar" parent_frame="odom" child_link="base"/></robot>'
    viewer = Viewer(bench := Bench(planner, srdf))
    bench.apply(SCAN)
    bench.update(add=[ball("deck", (-0.4, 0, 0))])
    viewer.next()
    bench.context.tf.fixed_frames = {"odom": inverse(komo.Pose((1, 0, 0)))}
    bench.apply()
    told = viewer.next()
    assert operations(told) == [("deck", MOVE)] and told.changes[0].pose.position.x == pytest.approx(0.6)
    assert told.bases.transforms[0].translation.x == 1


@pytest.fixture
def make_node(domain):
    (context := Context()).init(args=[], domain_id=domain.id)
    nodes = []

    def make(**values):
        given = [Parameter(name, value=value) for name, value in values.items()]
        options = {"parameter_overrides": given, "automatically_declare_parameters_from_overrides": True}
        nodes.append(create_node(f"server{len(nodes)}", context=context, **options))
        return nodes[-1]

    yield make
    for node in nodes:
        node.destroy_node()
    context.shutdown()


def test_the_scene_is_read_only_for_subscribers_and_each_new_one_gets_it_whole(planner, domain, make_node):
    bench, client, reads = Bench(planner), domain.client(), []

    def read():
        reads.append(None)
        return bench.scene, bench.extras, dict(bench.measured)

    def write(told):
        return String(data=f"{'diff' if told.is_diff else 'whole'} {len(told.changes)}")

    def awaited(heard, text):
        until(lambda: monitored.tick() or (heard and heard[-1].data == text))

    monitored = MonitoredScene(make_node(), String, bench.context, read, write)
    monitored.tick()
    bench.apply(SCAN)
    first = client.listen(String, "monitored_planning_scene")
    assert not reads
    awaited(first, "whole 1")
    bench.apply(thing("cup", (1, 1, 1)))
    awaited(first, "diff 1")
    awaited(client.listen(String, "monitored_planning_scene"), "whole 2")


def test_the_srdf_is_published_before_there_is_a_robot_and_an_empty_one_once_there_is(planner, domain, make_node):
    bare, node = make_node(), make_node(srdf=DEMO_ROBOT["srdf"])
    later = SemanticTopic(bare, Settings(bare, FIXED, {}))
    heard = domain.client().listen(String, "robot_description_semantic", LATCHED)
    SemanticTopic(node, Settings(node, FIXED, {}))
    assert "<group" in until(lambda: heard)[0].data
    later.complete(planner.robot)
    assert until(lambda: heard[1:])[0].data == '<robot name="demo_arm"/>'


def test_goals_take_turns_and_a_cancel_or_a_stop_ends_their_wait(make_node):
    executor = SingleThreadedExecutor(context=make_node().context)
    turns, events, ends, requests = Turns(3, executor.wake), [], {}, {}

    async def goal(name):
        try:
            async with turns.taken(requests[name], ["joint1"]):
                events.append(f"{name} runs")
                await ends[name]
        except Failure as error:
            events.append(f"{name} {error.status.name}")

    def after(*actions):
        events.clear()
        for action in actions:
            action()
            for _ in range(20):
                executor.spin_once(0)
        return events

    def send(name):
        requests[name], ends[name] = ActiveRequest(), Future()
        return lambda: executor.create_task(goal, name)

    assert after(*map(send, "abcde")) == ["a runs", "e BUSY"]
    assert after(lambda: requests["c"].cancel("no")) == ["c CANCELLED"]
    assert after(lambda: ends["a"].set_result(None)) == ["b runs"]
    assert after(lambda: turns.cancel_all("stop")) == ["d CANCELLED"] and requests["b"].event.is_set()
    assert after(send("f")) == [] and after(lambda: ends["b"].set_result(None)) == ["f runs"]
    after(lambda: ends["f"].set_result(None))


def test_a_gripper_s_goal_waits_for_its_arm_s_and_that_of_another_arm_does_not():
    def joint(name, parent):
        ends = f'<parent link="{parent}"/><child link="{name}"/>'
        return f'<link name="{name}"/><joint name="{name}" type="continuous">{ends}</joint>'

    tree = {"torso": "floor", "left": "torso", "right": "torso", "wrist": "left", "finger": "wrist"}
    robot = komo.load_robot(f'<robot name="r"><link name="floor"/>{"".join(map(joint, tree, tree.values()))}</robot>')
    assert with_carried(robot, ["left"]) == {"left", "wrist", "finger"} and with_carried(robot, ["right"]) == {"right"}
