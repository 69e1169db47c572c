import numpy as np
import pytest
import trimesh

import komo_ros as komo

from support import urdf

BRICK = trimesh.creation.box((0.1, 0.2, 0.4), trimesh.transformations.translation_matrix((1, 0, 0)))


def bounds(mesh):
    return np.array([mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)])


def exported(kind):
    data = BRICK.export(file_type=kind)
    return data.encode() if isinstance(data, str) else data


FILES = {
    "binary.stl": exported("stl"),
    "says_solid.STL": b"solid" + exported("stl")[5:],
    "ascii.stl": exported("stl_ascii"),
    "upper.stl": exported("stl_ascii").upper().replace(b"\n", b"\r\n"),
    "plain.obj": exported("obj"),
    "material.OBJ": b"\xef\xbb\xbfmtllib gone.mtl\nusemtl gone\n" + exported("obj"),
    "plain.dae": exported("dae"),
    "plain.ply": exported("ply"),
    "camera.ply": exported("ply").replace(b"end_header", b"element camera 1\nproperty float f\nend_header") + b"abcd\n",
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_triangles(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name])
    mesh = komo.load_mesh(tmp_path / name, (-2, 1, 0.5))
    assert len(mesh.faces) == 12
    assert bounds(mesh) == pytest.approx(np.array([[-2.1, -0.1, -0.1], [-1.9, 0.1, 0.1]]), abs=1e-6)


def test_collada_units_and_node_transforms_apply(tmp_path):
    (tmp_path / "mm.dae").write_text("""<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
      <asset><unit meter="0.001" name="mm"/><up_axis>Z_UP</up_axis></asset>
      <library_geometries><geometry id="g"><mesh>
        <source id="p"><float_array id="a" count="9">0 0 0 100 0 0 0 200 0</float_array><technique_common>
          <accessor source="#a" count="3" stride="3"><param name="X" type="float"/><param name="Y" type="float"/>
          <param name="Z" type="float"/></accessor></technique_common></source>
        <vertices id="v"><input semantic="POSITION" source="#p"/></vertices>
        <triangles count="1"><input semantic="VERTEX" source="#v" offset="0"/><p>0 1 2</p></triangles>
      </mesh></geometry></library_geometries>
      <library_visual_scenes><visual_scene id="s"><node id="outer"><translate>0 0 500</translate>
        <node id="inner"><scale>2 1 1</scale><instance_geometry url="#g"/></node></node></visual_scene>
      </library_visual_scenes><scene><instance_visual_scene url="#s"/></scene></COLLADA>""")
    assert bounds(komo.load_mesh(tmp_path / "mm.dae")) == pytest.approx(np.array([[0, 0, 0.5], [0.2, 0.2, 0.5]]))


@pytest.mark.parametrize("content", [b"", b"solid a\nendsolid a\n", exported("stl")[:-70]])
def test_an_empty_or_cut_mesh_is_an_error(content, tmp_path):
    (tmp_path / "bad.stl").write_bytes(content)
    with pytest.raises(komo.InvalidInput, match=r"bad\.stl"):
        komo.load_mesh(tmp_path / "bad.stl")


def test_packages_are_sought_in_the_ament_index_then_the_package_path_then_nearby(tmp_path, monkeypatch):
    for size, folder in enumerate(("ament/share/parts", "path/parts", "near/parts"), 1):
        (tmp_path / folder).mkdir(parents=True)
        trimesh.creation.box([size] * 3).export(tmp_path / folder / "a b.stl")
    (index := tmp_path / "ament/share/ament_index/resource_index/packages").mkdir(parents=True)
    (index / "parts").touch()
    (tmp_path / "near/urdf").mkdir()

    def size(uri):
        (tmp_path / "near/urdf/robot.urdf").write_text(urdf.pendulum(f'<mesh filename="{uri}"/>'))
        return np.ptp(komo.load_robot(tmp_path / "near/urdf/robot.urdf").links[1].collisions[0].shape.vertices)

    assert size("package://parts/a b.stl") == size("../parts/a b.stl") == 3
    monkeypatch.setenv("ROS_PACKAGE_PATH", str(tmp_path / "path"))
    assert size("package://parts/a b.stl") == 2
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "ament"))
    assert size("package://parts/a b.stl") == 1
    assert size((tmp_path / "path/parts/a b.stl").as_uri()) == 2


def scene_of(mesh):
    return komo.Scene([komo.Obstacle("thing", komo.Mesh(mesh.vertices, mesh.faces))])


def test_a_ball_passes_through_a_ring_and_a_ring_over_a_pole(tmp_path):
    ring = trimesh.creation.annulus(0.08, 3.0, 0.1, sections=24)  # too wide to go around
    assert komo.move_to(
        komo.Planner(komo.load_robot(urdf.gantry())),
        [0.5, 0, -0.5],
        joints=[0, 0.5, 0.5],
        scene=scene_of(ring),
        deadline=120,
    ).success
    trimesh.creation.torus(0.2, 0.03).export(tmp_path / "ring.stl")
    hoop = komo.Planner(komo.load_robot(urdf.gantry(urdf.collision(f'<mesh filename="{tmp_path}/ring.stl"/>'))))
    pole = komo.Scene([komo.Obstacle("pole", komo.Cylinder(5, 0.165))])
    assert komo.move_to(hoop, [0, 0, -0.5], joints=[0, 0, 0.5], scene=pole, deadline=120).success


def test_a_closed_mesh_is_solid_and_an_open_one_is_a_surface():
    ball, room = komo.Planner(komo.load_robot(urdf.gantry())), trimesh.creation.box((1, 1, 1))
    assert ball.check_state([0, 0, 0], scene_of(room)).status == komo.Status.START_IN_COLLISION
    room.faces = room.faces[room.face_normals[:, 2] < 0.5]
    result = komo.move_to(ball, [0, 0, 0], joints=[0.8, 0, 0], scene=scene_of(room), deadline=120)
    assert result.trajectory.positions[:, 2].max() > 0.53  # out through the top


def test_a_flat_mesh_and_every_shape_of_a_link_count():
    sheet = komo.Mesh([[0, -3, -3], [0, 3, -3], [0, 0, 3]], [[0, 1, 2]])
    dumbbell = komo.Planner(
        komo.load_robot(urdf.gantry(urdf.collision(urdf.BALL), urdf.collision(urdf.BALL, (0.5, 0, 0))))
    )
    free = [
        dumbbell.check_state([x, 0, 0], komo.Scene([komo.Obstacle("sheet", sheet)])).success
        for x in (0.04, -0.25, -0.54, -0.56)
    ]
    assert free == [False, True, False, True]


def test_obj_polygons_are_cut_into_triangles_and_may_count_their_vertices_backwards(tmp_path):
    square = "v 0 0 {0}\nv 1 0 {0}\nv 1 1 {0} 0.5 0.5 0.5\nv 0 1 {0}\nf -4/1/1 -3//1 -2 -1\n"
    (tmp_path / "two.obj").write_text(square.format(0) + square.format(2) + "f 1 2 5\n")
    mesh = komo.load_mesh(tmp_path / "two.obj")
    assert mesh.vertices[mesh.faces][:, :, 2].tolist() == [[0, 0, 0]] * 2 + [[2, 2, 2]] * 2 + [[0, 0, 2]]
    assert trimesh.Trimesh(mesh.vertices, mesh.faces).area_faces == pytest.approx([0.5] * 4 + [1])


@pytest.mark.parametrize("line", ["f 0 1 2", "f 1 2 4", "f -4 1 2", "f 1 2 x", "v 1 2", f"f 1 2 {10**30}"])
def test_an_obj_with_a_bad_line_is_refused(line, tmp_path):
    (tmp_path / "bad.obj").write_text(f"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n{line}\n")
    with pytest.raises(komo.InvalidInput, match=r"bad\.obj: it is not valid OBJ"):
        komo.load_mesh(tmp_path / "bad.obj")
