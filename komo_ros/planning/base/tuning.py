"""The constants that tune the warnings about a request, and batches of requests."""

from typing import NamedTuple


class RequestTuning(NamedTuple):
    """Raising a size gives fewer warnings. Raising what a worker keeps takes memory, and saves preparing it again."""

    huge_size: float = 50.0  # metres across, from which a shape is probably in millimetres
    wall_thickness: float = 2.0  # metres; a huge primitive that is thinner is a floor or a wall
    far_distance: float = 100.0  # metres from the origin, from which a position is probably in millimetres
    finger_travel: float = 0.1  # metres; a joint that the group carries, and that moves no shape further, is a finger
    most_warnings: int = 10  # of one kind; the rest are only counted
    kept_planners: int = 4  # by each worker of a batch
    kept_scenes: int = 8  # the same, unless together they have more triangles and points than one scene may
    many_obstacles: int = 100  # a scene with more is kept by workers even if it has no mesh or cloud
    worker_tries: int = 4  # of a request whose worker fails; raising it delays the report of a lost executor
    dask_patience: float = 2.0  # seconds without a result, after which Dask is asked whether it still takes work


TUNING = RequestTuning()
