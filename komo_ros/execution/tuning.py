"""The constants that tune execution. Distances are radians or metres, whichever the joint has."""

from typing import NamedTuple


class ExecutionTuning(NamedTuple):
    """Stops are measured on real controllers with these values: run `benchmarks/stops.py` after a change."""

    # Joint states
    rest_window: float = 0.1  # seconds for which readings must agree to show rest; raising it delays every result
    rest_speed: float = 5e-4  # share of a velocity limit that counts as rest; raising it lets a creeping arm pass
    min_reading_spacing: float = 0.004  # seconds; a faster stream is thinned, to bound the work
    readings_kept: int = 128  # enough for the noise estimate at the closest spacing
    # Progress along the path
    chord_time: float = 0.002  # seconds of the trajectory that one chord stands for; raising it coarsens the position
    max_chords: int = 4000  # bounds the work of one reading after a long gap
    stamp_slack: float = 0.05  # seconds by which a stamp may be early; raising it widens the search
    position_resolution: float = 1e-4  # distance within which positions count as alike, even with no noise
    min_progress: float = 0.005  # seconds of the trajectory that count as progress; raising it reports stalls sooner
    crawl_scaling: float = 0.1  # speed scaling assumed where the path shows no progress; raising it reports likewise
    scaling_window: float = 0.02  # seconds over which the speed scaling is measured; raising it smooths and delays it
    min_scaling: float = 0.03  # below it the controller may have dropped the trajectory, and would resume at full speed
    max_latency: float = 1.2  # seconds that a command may take to show, until that has been measured
    latency_window: float = 0.1  # seconds of the trajectory over which the latency is fitted, while scaling is steady
    cycle_jitter: float = 0.005  # seconds by which the latency varies: half of a usual controller cycle
    feedback_window: float = 0.2  # seconds of the trajectory around the arm in which a feedback's positions are sought
    # Replacing a running trajectory
    send_time: float = 0.03  # seconds to compute and send a command; raising it makes every brake begin later
    scaling_loss: float = 0.001  # seconds lost to speed scaling during a transit, above which the arrival is timed
    splice_spare: float = 0.9  # cycles that a message may be late; at one, a blending controller loses a cycle
    splice_phase: float = 0.3  # share of a cycle within which to send to a slowed controller, to be sure of the next
    reported_step: float = 0.005  # distance from which a step at a splice is reported; raising it hides more
    step_window: float = 0.1  # seconds after a splice is due in which a step is blamed on it
    min_replan_time: float = 0.05  # seconds of the trajectory left for planning, below which the arm stops instead
    max_replan_time: float = 2.0  # seconds of the trajectory; raising it keeps the arm longer on the blocked path
    brake_room: float = 0.1  # seconds of the trajectory between the obstacle and the end of the brake if a replan fails
    curve_margin: float = 2e-3  # distance by which one of two curves must fit better; raising it delays that choice
    # Stopping
    brake_overrun: float = 0.01  # distance ahead of a brake at which it has failed; raising it delays the hold
    brake_state_timeout: float = 1.0  # seconds without a reading after which a brake is given up for a hold
    quick_holds: int = 4  # holds that are always sent, since a topic may lose some
    quick_hold_period: float = 0.04  # seconds between those; raising it makes an arm stop further from an obstacle
    hold_period: float = 0.25  # seconds between later holds
    hold_timeout: float = 3.0  # seconds from a hold until rest, after which the arm is reported as not seen to stop
    paused_clock_timeout: float = 3.0  # seconds of wall time that a stop waits for a clock that stands still
    # Starting and arriving
    start_speed: float = 0.05  # share of a velocity limit that a trajectory may begin with: a measured start has noise
    lead_in_stretches: tuple[float, ...] = (
        1.0,
        1.4,
        2.0,
        4.0,
        16.0,
    )  # factors on its time, tried for the effort limits
    standing_range: float = 1e-4  # distance within which a joint does not move, and needs no controller
    settle_time: float = 1.0  # seconds beyond `lag_tolerance` for the arm to come to rest at the goal
    gripper_stall_time: float = 3.0  # seconds beyond `lag_tolerance` for a gripper to decide that it has stalled
    # The servo's stream
    stream_period: float = 0.01  # seconds between two steps, which is also the time between the control loop's ticks
    stream_history: float = 0.05  # seconds that a message reaches back, and for which the last is repeated against loss
    stream_sample_time: float = 0.001  # seconds between the commanded states that a reading is compared with
    usual_gap: float = 0.015  # seconds between two messages in which a slowed controller is not taken to fall behind
    longest_gap: float = 0.06  # the same, past which the stream starts afresh; raising it allows a larger step
    late_tick: float = 0.025  # seconds of `servo_lead` that a tick may use up; past it, steps are left out
    late_command: float = 0.04  # the same for a finished command, past which it is dropped; raising it allows a step
    clock_jump: float = 0.01  # seconds by which the system's clock may differ from the steady one between two ticks
    simulated_clock_jump: float = 1.0  # seconds by which a simulator's clock may run ahead of it
    paused_clock: float = 0.5  # seconds of wall time after which a clock that has not moved counts as paused


TUNING = ExecutionTuning()
