"""Constants that trade the time to build a bounding volume hierarchy against the time to query it."""

from typing import NamedTuple


class GeometryTuning(NamedTuple):
    """Lengths are in metres."""

    axis_samples: int = 64  # elements that decide a box's axes; more give tighter boxes and a slower build
    compared_corners: int = 256  # about the most corners by which two candidate boxes are compared; likewise
    axis_turns: int = 7  # trial rotations of a box about each axis, each half as far as the last; likewise
    many_corners: int = 2000  # only a node with so many corners tries those rotations
    some_corners: int = 200  # a node with no more takes its parent's axes untested, if the parent inherited them too
    few_corners: int = 24  # a node with no more is the convex hull of its corners, which needs no building
    scanned_vertices: int = 16  # a hull with no more is scanned, which is quicker than hill climbing on so few
    tight_hull: float = 2e-3  # a hull that is this close to its shape is not split into more hulls
    hulls_per_metre: int = 120  # of a shape's radius; more hulls make queries quicker and the build slower
    fewest_hulls: int = 16  # the least such budget, for a small shape
    large_radius: float = 0.6  # a larger shape is mostly flat walls, which boxes bound about as well as hulls
    hull_points: int = 4000  # the hull of more points is taken over boxes around them, which bounds Qhull's time
    hull_boxes: int = 256  # about so many boxes; more give a tighter hull
    boxed_hull_error: float = 0.03  # the fraction of its radius by which such a hull may exceed even a convex shape
    part_hull_error: float = 0.02  # an obstacle whose hull is looser becomes several parts in the broad phase
    listed_pieces: int = 64  # a mesh with more connected pieces is tested for containment through its tree
    many_triangles: int = 200_000  # for a larger mesh, freed memory goes back to the system midway, to lower the peak
    equations_per_check: int = 64  # between two checks for a cancel, while closed surfaces are found
    patch_triangles: int = 64  # FCL gets a mesh in patches of so many; building one blocks all threads
    one_patch_triangles: int = 512  # a mesh with no more is a single patch
    prebuilt_triangles: int = 4096  # a link's mesh with no more is one too, and is built before any request


TUNING = GeometryTuning()
