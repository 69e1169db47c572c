"""Outcomes in a browser, served on loopback by viser."""

import signal
import threading
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.common.arrays import Array
from komo_ros.common.extras import optional
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Sphere
from komo_ros.view.drawing import Outcome, Solid

_FRAME_TIME, _PAUSE = 1 / 30, 1.0  # seconds


def _triangles(shape: Box | Sphere | Cylinder | Capsule | Mesh) -> Any:
    from trimesh import creation  # slow to import

    if isinstance(shape, Box):
        return creation.box(shape.size)
    if isinstance(shape, Sphere):
        return creation.icosphere(3, shape.radius)
    if isinstance(shape, Cylinder):
        return creation.cylinder(shape.radius, shape.height, sections=48)
    return creation.capsule(shape.height, shape.radius) if isinstance(shape, Capsule) else shape


def _place(handle: Any, pose: Array) -> None:
    handle.position, handle.wxyz = pose[:3, 3], np.roll(Rotation.from_matrix(pose[:3, :3]).as_quat(), 1)


def _add(scene: Any, index: int, solid: Solid) -> Any:
    name, (*color, opacity), shape = f"/{solid.group}/{index}", solid.color, solid.shape
    rgb = tuple(round(255 * part) for part in color)
    if isinstance(shape, PointCloud):
        handle = scene.add_point_cloud(name, shape.points, rgb, point_size=2 * shape.radius)
    else:
        mesh, see_through = _triangles(shape), opacity < 1
        looks = {"opacity": opacity if see_through else None, "cast_shadow": not see_through, "flat_shading": True}
        handle = scene.add_mesh_simple(
            name, mesh.vertices, mesh.faces, color=rgb, side="double" if mesh is shape else "front", **looks
        )
    _place(handle, solid.pose)
    return handle


def _draw(scene: Any, outcome: Outcome) -> list[Any]:
    """Replace what is shown. Return the handles of what moves."""
    start = outcome.setting[1]
    scene.reset()
    for index, solid in enumerate(outcome.obstacles() + outcome.robots()):
        _add(scene, index, solid)
    for index, (group, points, color) in enumerate(outcome.lines()):
        scene.add_line_segments(
            f"/{group}/{index}", np.stack([points[:-1], points[1:]], axis=1), np.array(color[:3]), line_width=4
        )
    blocked_at_start = outcome.result.state is not None and list(outcome.result.state.values()) == start.tolist()
    return [] if blocked_at_start else [_add(scene, index, solid) for index, solid in enumerate(outcome.moving(0.0))]


def show(outcomes: Mapping[str, Outcome]) -> None:
    """Print the address, and animate the chosen outcome until SIGINT or SIGTERM."""
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    server = optional("viser", "view").ViserServer(host="127.0.0.1", label="komo_ros", verbose=False)
    server.gui.configure_theme(
        show_share_button=False, show_logo=False
    )  # sharing would tunnel the page to the internet
    choice, text = server.gui.add_dropdown("Problem", tuple(outcomes)), server.gui.add_markdown("")

    def aim(client: Any) -> None:
        client.camera.position, client.camera.look_at = (-0.85, -1.25, 1.2), (0.3, -0.05, 0.4)

    server.on_client_connect(aim)
    print(f"Open http://127.0.0.1:{server.get_port()} in a browser. Ctrl-C ends this.", flush=True)
    shown, handles, began = None, [], 0.0
    while not ended.wait(_FRAME_TIME):
        outcome = outcomes[choice.value]
        if outcome is not shown:
            shown, handles, began = outcome, _draw(server.scene, outcome), time.monotonic()
            text.content = f"**{outcome.result.status.name}** `{outcome.result.message.replace('`', ' ')}`"
        if outcome.segments:
            solids = outcome.moving((time.monotonic() - began) % (outcome.duration + _PAUSE))
            with server.atomic():
                for handle, solid in zip(handles, solids, strict=True):
                    _place(handle, solid.pose)
    server.stop()
