"""The .scene files of MoveIt."""

import numpy as np
import pytest

import komo_ros as komo

PLACE = "0 0 0|0 0 0 1|0 0 0 0"
# Turned by a quarter about z, so that an offset along x shows along y.
POSED = (
    "my cell|* work table|1 0 0|0 0 0.7071068 0.7071068|2|box|0.4 1 0.04|0.5 0 0|0 0 0 1|0 0 0 0|"
    f"cylinder|0.1 0.7|{PLACE}|1|corner|0.2 0 0.3|0 0 0 1|."
)


@pytest.fixture
def load(tmp_path):
    def load(text, line_end="\n", encoding="utf-8"):
        (tmp_path / "cell.scene").write_bytes(text.replace("|", line_end).encode(encoding))
        return komo.load_scene(tmp_path / "cell.scene")

    return load


@pytest.mark.parametrize("saved", [("\n", "utf-8"), (" \r\n\r\n", "utf-16")])
def test_objects_shapes_and_subframes_are_placed(load, saved):
    scene = load(POSED, *saved)
    (top, leg), (corner,) = scene.obstacles, scene.markers
    assert (top.name, top.shape) == ("work table", komo.Box((0.4, 1, 0.04)))
    assert (leg.name, leg.shape) == ("work table#2", komo.Cylinder(height=0.7, radius=0.1))
    assert [*top.pose.position, *leg.pose.position] == pytest.approx([1, 0.5, 0, 1, 0, 0])
    assert (corner.name, corner.parent) == ("work table/corner", "work table")
    assert (top.pose.matrix @ corner.pose.matrix)[:3, 3] == pytest.approx([1, 0.2, 0.3])


def test_the_older_form_with_a_mesh_and_a_cone(load):
    text = f"|* a|1|mesh|3 1|0 0 0|1 0 0|0 2 0|0 1 2|0 0 3|0 0 0 1|0 0 0 0|* b|1|cone|0.1 0.6|{PLACE}|."
    sheet, cone = load(text).obstacles
    assert sheet.shape.vertices[sheet.shape.faces[0, 2]].tolist() == [0, 2, 0] and sheet.pose.position == (0, 0, 3)
    corners = cone.shape.vertices
    assert corners[corners[:, 2] > 0].tolist() == [[0, 0, 0.3]]
    assert 0.1 <= np.linalg.norm((corners[0, :2] + corners[1, :2]) / 2) + 1e-12 < 0.1001


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (POSED[:-2], "cut short"),
        (POSED + "|* more", "more after the closing"),
        (POSED.replace("0.4 1", "0,4 1"), "line 7: a box's size must be 3 number"),
        (f"cell|* floor|1|plane|0 0 1 0|{PLACE}|.", "line 4: a plane has no bounds"),
        ("cell|* a|1|mesh|3 1e9|.", "number of triangles"),
    ],
)
def test_a_fault_is_named_with_its_line(load, text, words):
    with pytest.raises(komo.InvalidInput, match=words):
        load(text)
