"""The constants that tune the occupancy map."""

from typing import NamedTuple


class OccupancyTuning(NamedTuple):
    """Evidence is counted in clouds that must see through a cell to clear it. The counts are near OctoMap's."""

    first_evidence: int = 3  # of a cell that one cloud has hit; lowering it lets a camera's dropouts clear cells
    more_evidence: int = 2  # that each further hit adds
    most_evidence: int = 9  # raising it keeps what has been taken away for longer
    witness_radius: float = 0.5  # cells; a ray that ends this near to a witness shows that something is still there
    aim_radius: float = 0.25  # cells by which a ray may miss a witness; raising it lets sparse rays clear thin things
    aim_pixels: float = 0.75  # the same in pixels; no place in a whole image is over 0.71 from one, but a hole is
    hole_pixels: int = 2  # of a pixel's eight neighbours; if so many have no depth, its ray clears nothing
    widest_angle: float = 0.05  # radians that those radii may span, which bounds the work on a cell beside the camera
    direction_scale: float = 8.0  # metres to a radian in the hash of rays, whose bins then span 4 pixels of VGA
    flying_pixels: int = 2  # beside the outline of something known, that may mix its depth with the background's
    flying_step: float = 0.01  # metres by which such a pixel lies behind one neighbour and before the other
    robot_gap: float = 0.002  # metres within which a cell touches the robot; it covers the noise of the joint states
    joint_drift: float = 2e-4  # radians or metres that a joint may move before those cells are looked for again
    far_cells: int = 30_000  # kept beyond the robot's reach, where a room's noisy walls would take most of the time
    reach_margin: float = 0.5  # metres beyond the robot's reach that count as within it, for what it may pick up
    least_extent: float = 10.0  # metres that a map must extend around a camera that adds to it
    checked_points: int = 20_000  # of a cloud, to tell what the padding hides; raising it finds more, and takes longer
    expanded_level: int = 2  # a leaf of up to 2^level cells a side becomes cells, and a larger one stays a cube


TUNING = OccupancyTuning()
