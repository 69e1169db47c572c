"""What RViz needs at its start: a description that it can load, and the robot's own root as the fixed frame."""

import sys
from xml.etree import ElementTree

from std_msgs.msg import String

from support.ros_harness import LATCHED, until
from support.urdf import gantry
from support.viewer import DISPLAYS, qos_of


def test_in_a_namespace_with_a_description_from_a_topic(domain):
    client, within = domain.client("cell"), ["-r", "__ns:=/cell"]
    viewer = domain.run([sys.executable, "-m", "komo_ros.ros.rviz.start", "echo", "-d", "x", "--ros-args", *within])
    domain.start("planner_main", {}, *within, "-r", "robot_description:=/elsewhere")
    publisher, topic = client.publisher(String, "/elsewhere", LATCHED), DISPLAYS["Robot"]["Description Topic"]
    assert viewer.process.poll() is None
    publisher.publish(String(data=gantry().replace('"base"', '"plinth"')))
    heard = client.listen(String, topic["Value"], qos_of(topic))
    robot = ElementTree.fromstring(until(lambda: heard)[0].data)
    assert robot.find("link[@name='body']/visual/geometry/sphere") is not None
    assert viewer.process.wait(60) == 0 and viewer.output().endswith("-f plinth -d x --ros-args -r __ns:=/cell\n")
