"""The frames of a robot in a scene."""

import itertools
from collections.abc import Iterator, Mapping

from komo_ros.collision.scene import Scene, index_of
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.pose import Pose
from komo_ros.kinematics.skeleton import Mount


class SceneFrames(Mapping[str, Mount]):
    """Links, obstacles and markers. A fixed obstacle costs nothing until it is asked for.

    Making one refuses a scene that does not fit the robot.
    """

    def __init__(self, links: Mapping[str, Mount], scene: Scene) -> None:
        self._index = index = index_of(scene)
        self._mounts = dict(links)
        for name in links:
            if name in index.names:
                raise InvalidInput(f"'{name}' is the name of a link, so the scene cannot use it")
        for obstacle in index.held:
            self._fix(obstacle.name, str(obstacle.link), obstacle.pose, links)
        for marker in scene.markers:
            self._fix(marker.name, marker.parent, marker.pose, self)
        for name in scene.link_padding:
            if name not in links:
                raise InvalidInput(f"link_padding names an {unknown('link', name, links)}")
        for name, other in index.outsiders.items():
            if name not in links:
                raise InvalidInput(f"'{other}' may touch an {unknown('link or obstacle', name, self)}")

    def _fix(self, name: str, parent: str, pose: Pose, parents: Mapping[str, Mount]) -> None:
        if parent not in parents:
            raise InvalidInput(f"'{name}' is fixed to an {unknown('frame', parent, parents)}")
        self._mounts[name] = Mount(parents[parent].carrier, parents[parent].T_carrier_frame @ pose.matrix)

    def __getitem__(self, name: str) -> Mount:
        if name in self._mounts:
            return self._mounts[name]
        return Mount(0, self._index.fixed[self._index.numbers[name]].pose.matrix)

    def __contains__(self, name: object) -> bool:
        return name in self._mounts or name in self._index.numbers

    def __iter__(self) -> Iterator[str]:
        return itertools.chain(self._mounts, self._index.numbers)

    def __len__(self) -> int:
        return len(self._mounts) + len(self._index.numbers)
