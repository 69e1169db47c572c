"""The constants that tune the `komo` command."""

from typing import NamedTuple


class CliTuning(NamedTuple):
    requests_per_worker: int = 4  # sent ahead, so that no worker idles; raising it keeps more requests in memory
    most_viewed: int = 500  # results that --view keeps for the browser; raising it takes more memory
    most_bases: int = 50_000  # base poses of `komo reach`; each takes some milliseconds
    placeholder_velocity: float = 100.0  # rad/s or m/s; no real joint is this fast, so `komo check` warns of it

    # When `komo check` doubts a link's inertia. The radius of gyration of a solid box is 0.58 of half its diagonal.
    negligible_share: float = 1e-3  # of the moving mass; a link with fewer kg, and kg m^2, is not judged
    inertia_rounding: float = 0.02  # share by which rounded moments may miss what must hold of them
    large_gyration: float = 1.2  # of half the diagonal; no body is past 1, but a collision shape may leave parts out
    small_gyration: float = 0.15  # of half the diagonal; a motor in a light shell has about twice that
    far_center: float = 0.1  # of the diagonal, by which a centre of mass may lie outside the bounding box
    doubted_share: float = 1 / 3  # of the planned joints, whose links must be doubted for all to be called made up

    # The search for full reach.
    reach_starts: int = 256  # random states; raising it finds a worse posture of the wrist now and then
    reach_iterations: int = 200  # raising it changes no printed digit on the arms that were tried
    reach_slack: float = 1e-3  # share of the full reach by which a state may fall short, and still count
    finger_travel: float = 0.1  # metres; a prismatic joint with no more is taken for a gripper's


TUNING = CliTuning()
