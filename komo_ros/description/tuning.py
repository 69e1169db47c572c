"""The constants that tune the search for a robot's files, and the warnings about them."""

from typing import NamedTuple


class DescriptionTuning(NamedTuple):
    levels_up: int = 5  # folders above a URDF in which a package.xml is sought; raising it searches further
    levels_down: int = 3  # folders below each of those; raising it searches deeper
    most_folders: int = 2000  # of one search, so that a URDF in a huge tree does not stall loading
    largest_mesh: float = 10.0  # metres; a larger link is probably in millimetres, and earns a warning
    smallest_mesh: float = 1e-3  # metres; a smaller link was probably scaled twice, and earns a warning


TUNING = DescriptionTuning()
