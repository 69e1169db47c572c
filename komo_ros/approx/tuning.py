"""Constants of the approximate checks. They change how fast a plan is found, and never what the validator accepts."""

from typing import NamedTuple


class ApproxTuning(NamedTuple):
    """Lengths are in metres, and a query is one run of GJK."""

    most_spheres: int = 12  # for one shape; more fit it more tightly, and each costs time in every check
    sphere_error: float = 0.008  # by which a sphere may stand out before one more is worth its time
    pieces_across: int = 10  # the spheres cover pieces of this many to a mesh's diameter; more give tighter spheres
    most_pieces: int = 3000  # about the most of those, which bounds the time to fit one mesh
    judged_points: int = 500  # about the most surface points by which a choice of spheres is judged; likewise
    finest_prefilter: float = 0.01  # the least hull error of nodes that spheres, being loose, are tested against
    ample_distance: float = 3e-3  # a pair that is this far apart at a start or a goal needs no finer nodes
    depth_tolerance: float = 5e-4  # the hull error of nodes that are fine enough to show a resting part's depth
    most_sweeps: int = 10_000  # into which one motion is cut, however long it is
    sweeps_at_once: int = 5  # that share the SIMD lanes; fewer give each more lanes, and so a tighter prefilter
    coarse_tolerance: float = 0.02  # with this tolerance or more, close-fitting links are left to the validator
    close_fit: float = 0.015  # two links fit closely if they are within this in all samples, and touch in none
    close_fit_samples: int = 32  # random states that decide this; more take longer, and miss fewer collisions
    table_cells: int = 32  # along each joint of a distance table; the time to fill it grows with the square
    table_reach: float = 0.03  # the largest distance that a table records; a larger one costs more to measure
    table_tolerance: float = 1e-3  # the hull error with which it is measured
    table_samples: int = 12  # random states that decide whether a pair gets a table
    table_threshold: float = 0.4  # it gets one if they take so many queries each, since its boxes then often overlap
    table_queries: int = 1_500_000  # the budget for all tables of a robot, which bounds the time of a start


TUNING = ApproxTuning()
