"""The constants that tune how a running motion is monitored."""

from typing import NamedTuple


class SupervisorTuning(NamedTuple):
    """Each of these trades the work of a check against how soon an obstacle is noticed, or how exactly."""

    poll_period: float = 0.005  # seconds between two looks at the scene; raising it delays every stop for an obstacle
    locked_joint_drift: float = 0.1  # share of `arrival_tolerance` that a joint outside the group may move unchecked
    enough_clearance: float = 1e-4  # metres; a check only asks whether the path is free, and proving more takes longer
    update_patience: float = 0.05  # seconds that a scene update may take before the servo rests until it is done
    cloud_patience: float = 0.5  # the same for the stand-in of a cloud, while the servo has the cloud before it
    sweep_period: float = 0.05  # seconds between two looks at other groups' sweeps, and two tries to accept one
    block_precision: float = 0.02  # seconds to which a contact is located; raising it leaves less room to brake
    replan_deadline: float = 2.0  # seconds; a new plan never starts further ahead of the arm than this
    quick_shape_size: int = 25_000  # triangles or points, which are prepared in about 0.1 s; more get a stand-in
    swept_samples: int = 100  # states besides a path's own points that its swept volume is made from
    swept_margin: float = 0.01  # metres that the robot may bulge out between two of those states
    swept_cells: int = 64  # along the longest side of the swept volume; raising it crops tighter. At most 124, for int8
    arm_margin: float = (
        0.01  # metres between two arms that move at once, for their tracking errors; nearer ones take turns
    )
    riding_margin: float = 1e-3  # metres, likewise, between anything and a group that rides on a moving one
    moving_check_period: float = 0.04  # seconds between two checks of a path while only other goals' joints move
    rest_time: float = 0.5  # seconds that an arm may stand without a goal before a goal that it is in is refused
    staging_margin: float = 0.03  # metres from another arm's way at which an arm waits; raising it gains less time
    least_staging_time: float = 0.3  # seconds that the other arm must still need, for a stop on the way to pay
    least_staging_share: float = 0.3  # of a motion's time that must lie before its staging point, likewise
    servo_replan_period: float = 0.5  # seconds that a goal waits for a servo that has moved, before it is planned again
    most_outdated_plans: int = 3  # in a row that are blocked when their turn comes, before the goal fails
    box_travel: float = 0.2  # metres that a shape moves at most within one box of its swept volume, up to `most_boxes`
    most_boxes: int = 16  # of one shape; more fit tighter, and slow the servo's steps
    box_samples: int = 9  # states that each box is fitted to; more leave less chord error to add


TUNING = SupervisorTuning()
