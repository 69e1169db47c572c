"""Large messages, to and from their bytes, against rclpy's own reading of them."""

import gc
import sys

import numpy as np
import pytest
import trimesh
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from komo_interfaces.msg import Attachment, Obstacle, Pair, SceneUpdate
from rclpy.serialization import deserialize_message, serialize_message
from shape_msgs.msg import Mesh, MeshTriangle

import komo_ros as komo
from komo_ros.common.arrays import GradualList, no_full_collections
from komo_ros.ros.base import from_messages, to_messages
from komo_ros.ros.base.cdr import ArrayMesh, decoded, encoded

from support.rig import ball, obstacle

GLOBE = trimesh.creation.icosphere(4)


@pytest.mark.parametrize("letters", range(8))
def test_a_large_update_is_read_as_rclpy_reads_it_with_arrays_for_meshes(letters):
    mesh = komo.Mesh(GLOBE.vertices, GLOBE.faces[letters:])  # names and counts shift the alignment
    scan = obstacle(komo.Obstacle("é" + "s" * letters, mesh, komo.Pose((1, 2, 3))), "base")
    others = [ball("b" * (letters + 1), (4, 5, 6)), Obstacle(name="file", mesh_uri="a.stl", mesh_scale=[1.0, 2.0, 3.0])]
    others[0].mass, others[0].center_of_mass = 1.5, [0.1, 0.2, 0.3]
    held, pair = Attachment(name="a", link="hand", touch_links=["x", ""]), Pair(first="a", second="b")
    data = serialize_message(SceneUpdate(clear=True, detach=["d"], add=[scan, *others], attach=[held], allow=[pair]))
    ours, theirs = decoded(data, SceneUpdate), deserialize_message(data, SceneUpdate)
    assert isinstance(ours.add[0].mesh.vertices, np.ndarray)
    for message in (ours, theirs):
        found = from_messages.shape(message.add[0], None)
        assert np.array_equal(found.vertices, mesh.vertices) and np.array_equal(found.faces, mesh.faces)
        assert from_messages.shape(message.add[1], None) == komo.Sphere(0.05)
        for each in message.add:
            each.mesh = Mesh()
    assert repr(ours) == repr(theirs)


@pytest.mark.parametrize("letters", range(8))
def test_a_message_with_arrays_for_meshes_is_written_as_rclpy_reads_it(letters):
    mesh = komo.Mesh(GLOBE.vertices[:9], np.arange(9).reshape(3, 3)[letters % 3 :])
    scan = obstacle(komo.Obstacle("é" + "s" * letters, mesh, komo.Pose((1, 2, 3))), "base")
    held = Attachment(name="a", link="hand", touch_links=["x", ""])
    update = SceneUpdate(clear=True, detach=["d"], add=[scan, ball("b" * letters + "b", (4, 5, 6))], attach=[held])
    expected = deserialize_message(serialize_message(update), SceneUpdate)
    scan.mesh = ArrayMesh(triangles=mesh.faces, vertices=mesh.vertices)
    assert repr(deserialize_message(encoded(update), SceneUpdate)) == repr(expected)
    said = DiagnosticArray(status=[DiagnosticStatus(level=DiagnosticStatus.ERROR, name="n" * letters)])
    assert deserialize_message(encoded(said), DiagnosticArray) == said


def test_bytes_are_read_and_a_message_that_is_cut_short_is_refused():
    message = DiagnosticArray(status=[DiagnosticStatus(level=DiagnosticStatus.ERROR, name="n" * 100_000)])
    data = serialize_message(message)
    assert decoded(data, DiagnosticArray) == message
    with pytest.raises(komo.InvalidInput, match="cut short"):
        decoded(data[:80_000], DiagnosticArray)


@pytest.mark.parametrize("direction", ["received", "sent"])
def test_the_objects_of_a_mesh_are_freed_in_steps_between_which_other_threads_can_run(direction):
    if direction == "sent":
        message = to_messages.triangles(komo.Mesh(GLOBE.vertices, GLOBE.faces))
    else:
        faces = [MeshTriangle(vertex_indices=face) for face in GLOBE.faces.tolist()]
        message = Mesh(vertices=list(to_messages.points(GLOBE.vertices)), triangles=faces)
        del faces
        from_messages.triangles(message)
    lengths, tracer = set(), sys.gettrace()

    def note(frame, *_):
        if isinstance(emptied := frame.f_locals.get("self"), GradualList):
            lengths.add(len(emptied))
        return note

    sys.settrace(note)
    del message
    sys.settrace(tracer)
    assert len(GLOBE.faces) in lengths and np.diff(sorted(lengths)).max() <= 2000


def test_full_collections_are_put_off_and_then_allowed_again():
    before = gc.get_threshold()
    gc.freeze()  # so that a few new objects are enough to call for one
    gc.collect()
    gc.set_threshold(10, 2, 2)
    try:
        full = gc.get_stats()[2]["collections"]
        with no_full_collections():
            kept = [[] for _ in range(5000)]
            assert gc.get_stats()[2]["collections"] == full
        kept += [[] for _ in range(5000)]
        assert gc.get_stats()[2]["collections"] > full
    finally:
        gc.set_threshold(*before)
        gc.unfreeze()


def test_a_large_planning_scene_of_moveit_is_read_as_rclpy_reads_it():
    messages = pytest.importorskip("moveit_msgs.msg")
    mesh = to_messages.triangles(komo.Mesh(GLOBE.vertices, GLOBE.faces))
    scan = messages.CollisionObject(id="scan", meshes=[mesh, mesh], operation=messages.CollisionObject.APPEND)
    scene = messages.PlanningScene(is_diff=True, link_padding=[messages.LinkPadding(link_name="hand", padding=0.1)])
    scene.allowed_collision_matrix.default_entry_values, scene.world.collision_objects = [True, False, True], [scan]
    ours, theirs = (read(serialize_message(scene), type(scene)) for read in (decoded, deserialize_message))
    assert np.array_equal(from_messages.triangles(ours.world.collision_objects[0].meshes[1]).faces, GLOBE.faces)
    ours.world.collision_objects[0].meshes = theirs.world.collision_objects[0].meshes = []
    assert ours == theirs
