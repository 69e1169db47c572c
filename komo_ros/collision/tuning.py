"""Constants that trade the speed of collision queries against how tight their bounds are.

What counts as a collision is not set here, but by `TOUCHING`, `SEPARATION_GAP` and a request's `ContactRules`.
"""

from typing import NamedTuple


class CollisionTuning(NamedTuple):
    """Lengths are in metres, and a query is one run of GJK."""

    queries_per_check: int = 10_000  # between two checks for a cancel, which is some milliseconds
    gjk_cache_size: int = 1024  # node pairs whose last normal is kept, a power of two; each data clears them all
    most_reach_spheres: int = 16  # with more, looking for the parts of a mesh that are out of reach costs too much
    most_overlaps: int = 6  # overlapping leaves of one pair whose depth is measured; more find a truer depth
    flat_node: float = 0.25  # a node counts as flat if its least half length is at most this fraction of its radius
    flat_node_error: float = 0.2  # the fraction of the tolerance within which a flat node must match its shape
    rel_err_pruning: float = 3.0  # nodes that are nearer by less than so many times `rel_err` are skipped
    most_bisections: int = 24  # of a piece in the continuous check, after which it reports a collision
    coarsest_tolerance: float = 0.02  # the hull error at which that check starts; it refines where it must
    loose_bound: float = 2.0  # it refines while the hull error is more than so many times the clearance found
    close_fit_queries: int = 300  # two links whose distance takes more get a smaller claim, and so are measured less
    translation_refinements: int = 12  # rounds that shorten a separating translation; more give a truer depth
    hildreth_sweeps: int = 30  # passes over the planes within each round; likewise
    direction_tolerances: tuple[float, ...] = (float("inf"), 5e-4)  # hull errors at which a first direction is sought
    bin_count: int = 64  # cells along each axis of the self filter's hash grid; its memory grows with the cube
    bin_size: float = 0.0625  # the edge of such a cell; larger ones hold more points to test
    least_sensor_noise: float = 0.005  # a filtered point within this of a known shape never causes a warning
    outlier_fraction: float = 0.01  # nor do those further away, while they are at most this fraction of the points


TUNING = CollisionTuning()
