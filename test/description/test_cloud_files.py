"""PLY and PCD files of points."""

import numpy as np
import pytest
import trimesh

import komo_ros as komo

from support import ROOT

SAMPLES = ROOT / "test/formats/1-clouds"
POINTS = [[0.5, 0.25, 0], [0.5, 0.25, 0.125]]
ROWS = np.array([[7, *POINTS[0]], [0, np.nan, np.nan, np.nan], [9, *POINTS[1]]])
TEXT = "".join(" ".join(map(str, row)) + "\n" for row in ROWS).encode()


def pcd(kind, body, count=3):
    head = f"VERSION .7\nFIELDS i x y z\nSIZE 4 4 4 4\nTYPE F F F F\nWIDTH {count}\nHEIGHT 1\nPOINTS {count}\n"
    return f"{head}DATA {kind}\n".encode() + body


def ply(kind, body, count=3, more=""):
    fields = "".join(f"property double {name}\n" for name in "ixyz")
    return f"ply\nformat {kind} 1.0\ncomment bräs\nelement vertex {count}\n{fields}{more}end_header\n".encode() + body


def packed(raw):
    """Return LZF that holds `raw` as literal runs, after PCD's two sizes."""
    runs = b"".join(bytes([15]) + raw[i : i + 16] for i in range(0, len(raw), 16))
    return np.array([len(runs), len(raw)], "<u4").tobytes() + runs


LITTLE = ROWS.astype("<f8").tobytes()
CAMERA = "element face 0\nelement camera 1\nproperty float view_px\nproperty int32 viewportx\n"
GRID = "element range_grid 3\nproperty list uchar int vertex_indices\n"
STRIPS = "element tristrips 1\nproperty list uchar uchar vertex_indices\n"
FILES = {
    "oldest.pcd": b"COLUMNS i x y z\nPOINTS 3\nDATA ascii\n" + TEXT,
    "no_count.pcd": pcd("ascii", TEXT).replace(b"WIDTH 3\nHEIGHT 1\nPOINTS 3", b"WIDTH 1\nHEIGHT 3"),
    "odd_field.pcd": pcd("binary", ROWS.astype("<f4").tobytes()).replace(b"FIELDS i", b"FIELDS gps/time"),
    "camera.ply": ply("binary_little_endian", LITTLE + bytes(8), more=CAMERA),
    "camera_first.ply": ply("binary_little_endian", bytes(8) + LITTLE).replace(b"element", f"{CAMERA}element".encode()),
    "camera_ascii.ply": ply("ascii", TEXT + b"0 0\n", more=CAMERA),
    "grid.ply": ply("binary_little_endian", LITTLE + bytes([1, 0, 0, 0, 0, 0, 1, 2, 0, 0, 0]), more=GRID),
    "grid_ascii.ply": ply("ascii", TEXT + b"1 0\n0\n1 2\n", more=GRID),
    "line_end.ply": ply("binary_little_endian", LITTLE + b"\r\n"),
    "ascii.pcd": pcd("ascii", TEXT),
    "windows.PCD": pcd("ascii", TEXT.replace(b" ", b" \t")).decode().replace("\n", " \r\n\r\n").encode("utf-16"),
    "binary.pcd": pcd("binary", ROWS.astype("<f4").tobytes() + bytes(100)),
    "compressed.pcd": pcd("binary_compressed", packed(ROWS.T.astype("<f4").tobytes())),
    "ascii.ply": ply("ascii", TEXT),
    "windows.ply": ply("ascii", TEXT).decode().replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "little.ply": ply("binary_little_endian", LITTLE),
    "big.ply": ply("binary_big_endian", ROWS.astype(">f8").tobytes()),
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_points(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name])
    assert komo.load_cloud(tmp_path / name).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.pcd", pcd("ascii", TEXT, 4), "declares 4 points, but 3 follow"),
        ("a.pcd", pcd("binary", bytes(32)), "declares 48 bytes of points, but 32 follow"),
        ("a.pcd", pcd("binary", b"", 10**9), "too many points"),
        ("a.pcd", pcd("ascii", b"0 nan 0 0", 1), "no finite point"),
        ("a.pcd", pcd("ascii", TEXT).replace(b" z", b" w"), "must include x, y and z"),
        ("a.pcd", TEXT, "lacks DATA"),
        ("a.ply", ply("ascii", TEXT, 4), "declares 4 rows, but 3 follow"),
        ("a.ply", ply("binary_little_endian", bytes(64)), "not valid PLY"),
        ("a.ply", ply("binary_little_endian", b"", 10**9), "too many points"),
        ("a.ply", trimesh.creation.box().export(file_type="ply"), "shape: mesh"),
        ("a.ply", ply("binary_little_endian", LITTLE + bytes([3, 0, 1, 2]), more=STRIPS), "shape: mesh"),
        ("a.ply", ply("binary_little_endian", LITTLE + bytes(8), 2, CAMERA), "32 more bytes follow"),
        ("a.xyz", TEXT, "unknown cloud format"),
    ],
    ids=range(13),
)
def test_a_cut_or_wrong_file_names_the_cause(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(komo.InvalidInput, match=words):
        komo.load_cloud(tmp_path / name)


@pytest.mark.parametrize("name", ["post.ply", "post.pcd"])
def test_a_cloud_given_as_a_mesh_is_called_a_cloud(name):
    with pytest.raises(komo.InvalidInput, match="shape: cloud"):
        komo.load_mesh(SAMPLES / name)


def test_a_stored_scene_of_clouds_opens_whole():
    scan, survey = komo.load_scene(SAMPLES / "scene.yaml").obstacles
    assert scan.shape.points.tolist() == survey.shape.points.tolist() == POINTS
    assert (scan.shape.radius, survey.shape.radius, survey.pose.position) == (0.01, 0.02, (0, 0, 1))
