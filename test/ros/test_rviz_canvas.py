"""A viewer that is too slow to take every message."""

import numpy as np
from visualization_msgs.msg import Marker, MarkerArray

import komo_ros as komo
from komo_ros.ros.rviz.display import Canvas, markers_of
from komo_ros.view.items import RED, Label, Solid

from support.ros_harness import until


def test_a_message_makes_up_for_those_just_before_it(domain, monkeypatch):
    client = domain.client()
    canvas = Canvas(client.node.create_publisher(MarkerArray, "picture", 10), "base")
    heard = client.listen(MarkerArray, "picture")
    until(lambda: canvas.is_watched)
    a, b, c = (Solid("obstacles", name, komo.Sphere(1), np.eye(4), RED) for name in "abc")
    pictures = {0.0: [a, b], 1.0: [a, c], 1.1: [a, c, Label("reason", "küche\n", np.zeros(3), RED)]}
    with monkeypatch.context() as patch:
        for now, picture in pictures.items():
            patch.setattr("komo_ros.ros.rviz.display.time", type("Clock", (), {"monotonic": lambda now=now: now}))
            canvas.show(picture)
    first, _, last = until(lambda: len(heard) == 3 and heard)
    assert [marker.text for marker in last.markers] == ["", "c", "k?che?"]
    assert (last.markers[0].action, last.markers[0].id) == (Marker.DELETE, first.markers[2].id)


def test_a_long_reason_is_shown_whole():
    reason = " ".join(f"word{number}" for number in range(150))
    assert markers_of(Label("reason", reason, np.zeros(3), RED), 100)[0].text.split() == reason.split()
