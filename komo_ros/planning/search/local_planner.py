"""The edges of a search: straight lines in joint space, or under constraints chains of short, projected steps.

The second kind is the extension of Berenson et al., "Manipulation planning on constraint manifolds" (CBiRRT, 2009).
A kernel that takes `projector` is compiled once with one and once with None, so a straight edge pays nothing for it.
"""

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import shared_kernel
from komo_ros.jit.vectors import apart, assign, mix
from komo_ros.planning.search.projection import Projector, project_states
from komo_ros.planning.search.tuning import TUNING


@shared_kernel
def follow_edge(
    approx: ApproxData,
    options: MotionCheckOptions,
    projector: Projector | None,
    start: Array,
    end: Array,
    least_share: float,
    longest: float,
    states: Array,
) -> tuple[int, bool]:
    """Go towards `end` while the motion looks free. Write the `states` passed; return their count, and if it arrived.

    A straight edge gives one state, or none if it is blocked within `least_share` of its length. A projected edge
    also stops where it gets no nearer, or would be longer than `longest`. It arrives at the projection of `end`.
    """
    if projector is None:
        share = check_motion(approx, options, start, end, least_share)
        mix(start, end, share, states[0])
        return int(share > least_share or share == 1.0), share == 1.0
    q, here, left, step = projector.workspace.states[0], start, apart(start, end), options.resolution
    in_one_sweep = MotionCheckOptions(options.clearance, options.tolerance, 2.0 * step)
    for count in range(len(states)):
        mix(here, end, 1.0 if left <= step else step / left, q)
        project_states(projector, TUNING.edge_iterations, False)
        approx.data.work[0] += TUNING.projection_work
        length, before, left = apart(here, q), left, apart(q, end)
        arrived, longest = before <= step and left < 0.5 * step, longest - length
        if (
            projector.workspace.misses[0] > 1.0
            or length > 2.0 * step
            or longest < 0.0
            or not (arrived or before - left > 0.2 * step)
            or check_motion(approx, in_one_sweep, here, q, 1.0) < 1.0
        ):
            return count, False
        here = states[count]
        assign(here, q)
        if arrived:
            return count + 1, True
    return len(states), False
