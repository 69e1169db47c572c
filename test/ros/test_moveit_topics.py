"""The order of the scene's topics. No test here needs moveit_msgs."""

from rclpy import Context, create_node
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from std_msgs.msg import Int32

from komo_ros.ros.scene.inputs import InOrder

from support.ros_harness import until


def test_messages_on_several_topics_are_heard_as_they_were_sent(domain):
    (context := Context()).init(args=[], domain_id=domain.id)
    node, executor, heard = create_node("listener", context=context), SingleThreadedExecutor(context=context), []
    executor.add_node(node)
    topics, publishers = InOrder(node), [node.create_publisher(Int32, name, 100) for name in "ab"]
    for name in "ab":
        topics.subscribe(Int32, name, lambda message: heard.append(message.data))
    until(lambda: all(each.get_subscription_count() for each in publishers))
    for hear in (topics.catch_up, lambda: executor.spin_once(0.1)):
        heard.clear()
        for number, topic in enumerate((1, 1, 0, 0, 0, 1, 0)):
            publishers[topic].publish(Int32(data=number))
        assert all(each.wait_for_all_acked(Duration(seconds=60)) for each in publishers)
        until(lambda: hear() or len(heard) == 7)  # noqa: B023
        assert heard == list(range(7))
    node.destroy_node()
    context.shutdown()
