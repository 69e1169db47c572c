"""MoveIt's sensors_3d.yaml."""

import pytest
import yaml

import komo_ros as komo
from komo_ros.files.sensors import CLOUDS, IMAGES, Sensor, load_sensors

HEAD = {
    "sensor_plugin": CLOUDS,
    "point_cloud_topic": "/head/points",
    "max_range": 4,
    "point_subsample": 2,
    "padding_offset": 0.05,
    "padding_scale": 1.0,
    "max_update_rate": 3.0,
    "filtered_cloud_topic": "",
}
HAND = {
    "sensor_plugin": IMAGES,
    "image_topic": "/hand/depth",
    "near_clipping_plane_distance": 0.2,
    "far_clipping_plane_distance": 1.5,
    "padding_scale": 4.0,
    "filtered_cloud_topic": "filtered",
}


def load(folder, document):
    (path := folder / "sensors_3d.yaml").write_text(yaml.safe_dump(document))
    return load_sensors(path)


@pytest.mark.parametrize("nest", [lambda inner: inner, lambda inner: {"/**": {"ros__parameters": inner}}])
def test_each_key_has_its_meaning_or_a_note(tmp_path, nest):
    listed = {"head": HEAD, "hand": HAND, "off": {"sensor_plugin": f"~{CLOUDS}"}}
    found = load(tmp_path, nest({"sensors": list(listed), **listed, "octomap_resolution": 0.05, "unlisted": HEAD}))
    assert found.sensors == [
        Sensor("head", "/head/points", 4.0, 0.05, 2, 3.0),
        Sensor("hand", "/hand/depth", 1.5, is_image=True, min_depth=0.2),
    ]
    assert found.resolution == 0.05
    for note, words in zip(found.notes, ("filtered_cloud_topic", "padding_scale of 'hand'", "'off'"), strict=True):
        assert words in note


def test_a_key_that_is_misspelled_or_the_other_plugin_s_has_a_note(tmp_path):
    found = load(tmp_path, {"sensors": [HEAD | {"max_rang": 1, "image_topic": "/a"}]})
    assert [note.split()[1] for note in found.notes] == ["image_topic", "max_rang"]


def test_the_list_of_ros_1_and_empty_files(tmp_path):
    assert [each.topic for each in load(tmp_path, {"sensors": [HEAD, HAND]}).sensors] == ["/head/points", "/hand/depth"]
    assert not any(load(tmp_path, empty).sensors for empty in (None, {"sensors": []}, {"sensors": [""]}))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("sensor_plugin", "my/Updater"),
        ("point_cloud_topic", None),
        ("max_range", -1),
        ("padding_offset", "wide"),
        ("point_subsample", 0),
    ],
)
def test_a_bad_value_is_refused_by_name(tmp_path, key, value):
    with pytest.raises(komo.InvalidInput, match=f"'head'.*{key}"):
        load(tmp_path, {"sensors": ["head"], "head": HEAD | {key: value}})
