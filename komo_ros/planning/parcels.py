"""Sending a scene to a worker, which keeps its meshes and clouds, prepared, for the requests that follow."""

import hashlib
import io
import pickle
import threading
import weakref
from collections import OrderedDict
from typing import Any, NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.common import sizes
from komo_ros.description.shapes import Mesh, PointCloud

_KEPT_ELEMENTS = sizes.TRIANGLES  # triangles and points of the scenes that a worker keeps, unless it is one
_KEPT_SCENES = 8

_Bulky = Mesh | PointCloud
_lock = threading.Lock()
_digests: "weakref.WeakKeyDictionary[_Bulky, str]" = weakref.WeakKeyDictionary()
_shapes: "weakref.WeakValueDictionary[str, _Bulky]" = weakref.WeakValueDictionary()  # all that this process has
_scenes: OrderedDict[str, tuple[Scene, int]] = OrderedDict()  # in a worker, with their sizes; the latest used is last


class Parcel(NamedTuple):
    """A pickled scene that names its meshes and clouds by digest, and those of them that are enclosed."""

    scene: bytes
    needed: tuple[str, ...]
    enclosed: dict[str, _Bulky]


def _digest(shape: _Bulky) -> str:
    if shape not in _digests:
        arrays = (shape.vertices, shape.faces) if isinstance(shape, Mesh) else (shape.points,)
        content = hashlib.sha256(repr((len(arrays[0]), getattr(shape, "radius", None))).encode())
        for array in arrays:
            content.update(array.data)
        _digests[shape] = content.hexdigest()
    with _lock:
        _shapes.setdefault(_digests[shape], shape)  # a worker that is a thread of this process needs no copy
    return _digests[shape]


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shapes: dict[str, _Bulky] = {}

    def persistent_id(self, thing: Any) -> str | None:
        if not isinstance(thing, (Mesh, PointCloud)):
            return None
        self.shapes[digest := _digest(thing)] = thing
        return digest


class _Unpacker(pickle.Unpickler):
    def __init__(self, data: bytes, shapes: dict[str, _Bulky]) -> None:
        super().__init__(io.BytesIO(data))
        self._shapes = shapes

    def persistent_load(self, digest: str) -> _Bulky:
        return self._shapes[digest]


def pack(scene: Scene) -> Parcel:
    """Return a parcel that encloses all shapes."""
    packer = _Packer(file := io.BytesIO())
    packer.dump(scene)
    return Parcel(file.getvalue(), tuple(packer.shapes), packer.shapes)


def unpack(parcel: Parcel) -> Scene | None:
    """Return the scene, with the shapes that this process has already, or None if one is neither here nor enclosed."""
    key = hashlib.sha256(parcel.scene).hexdigest()
    with _lock:
        if key not in _scenes:
            shapes = {}
            for digest in parcel.needed:
                if (shape := _shapes.get(digest, parcel.enclosed.get(digest))) is None:
                    return None
                shapes[digest] = _shapes[digest] = shape
            size = sum(len(shape.faces if isinstance(shape, Mesh) else shape.points) for shape in shapes.values())
            _scenes[key] = _Unpacker(parcel.scene, shapes).load(), size
        _scenes.move_to_end(key)
        while len(_scenes) > (_KEPT_SCENES if sum(size for _, size in _scenes.values()) <= _KEPT_ELEMENTS else 1):
            _scenes.popitem(last=False)
        return _scenes[key][0]
