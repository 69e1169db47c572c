from xml.etree import ElementTree

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.description.display import display_description

from support.urdf import BALL, collision, gantry


def visual(geometry, more=""):
    return f"<visual><geometry>{geometry}</geometry>{more}</visual>"


def mesh(name):
    return f'<mesh filename="{name}" scale="2"/>'


@pytest.fixture
def shown(tmp_path):
    """Return the visuals that a link of these parts is shown with. The files lie in a package that is not installed."""
    (folder := tmp_path / "share" / "arm" / "my meshes").mkdir(parents=True)
    trimesh.creation.box((0.1, 0.1, 0.1)).export(folder / "a.stl")
    (folder / "lfs.dae").write_text("version https://git-lfs.github.com/spec/v1\n")

    def visuals(*parts, top=""):
        (path := folder.parent / "arm.urdf").write_text(gantry(*parts).replace("</robot>", f"{top}</robot>"))
        text = display_description(path)
        assert komo.load_robot(text).group_joints() == ("x", "y", "z")
        return ElementTree.fromstring(text).findall("link[@name='body']/visual")

    return visuals


@pytest.mark.parametrize("name", ["my meshes/a.stl", "package://arm/my meshes/a.stl", "../arm/my meshes\\a.stl"])
def test_a_mesh_gets_a_name_that_rviz_resolves(shown, tmp_path, name):
    (only,) = shown(visual(mesh(name)), collision(BALL))
    wanted = {"filename": f"file://{tmp_path}/share/arm/my%20meshes/a.stl", "scale": "2.0 2.0 2.0"}
    assert only.find("geometry/mesh").attrib == wanted


def test_a_mesh_in_an_installed_package_is_named_for_any_machine(shown, tmp_path, monkeypatch):
    (index := tmp_path / "share/ament_index/resource_index/packages").mkdir(parents=True)
    (index / "arm").touch()
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    (only,) = shown(collision(mesh("my meshes/a.stl")))
    assert only.find("geometry/mesh").get("filename") == "package://arm/my%20meshes/a.stl"


@pytest.mark.parametrize(
    "visuals",
    ["", visual(mesh("gone.stl")), visual(mesh("my meshes/lfs.dae")), visual(""), visual(BALL) + visual("<box/>")],
)
def test_collision_shapes_stand_in_for_visuals_that_cannot_be_drawn(shown, visuals):
    (only,) = shown(visuals, collision('<box size="1 2 3"/>', xyz=(0, 0, 1)))
    assert only.find("geometry/box").get("size") == "1.0 2.0 3.0" and only.find("origin").get("xyz") == "0.0 0.0 1.0"
    assert only.find("material/color") is not None  # or RViz would paint it red


def test_a_capsule_becomes_shapes_that_urdf_has(shown):
    *ends, middle = shown(collision('<capsule radius="0.1" length="0.4"/>', xyz=(1, 0, 0), rpy=(0, np.pi / 2, 0)))
    places = [np.array(end.find("origin").get("xyz").split(), float) for end in ends]
    assert np.array(places) == pytest.approx(np.array([(0.8, 0, 0), (1.2, 0, 0)]))
    assert [each.find("geometry/*").tag for each in (*ends, middle)] == ["sphere", "sphere", "cylinder"]


def test_a_named_material_keeps_its_colour(shown):
    top = '<material name="blue"><color rgba="0 0 1 1"/></material>'
    (only,) = shown(visual(BALL, '<material name="blue"/>'), top=top)
    assert only.find("material/color").get("rgba") == "0 0 1 1"
