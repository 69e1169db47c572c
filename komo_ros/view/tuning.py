"""The constants that tune the interactive goal and the live display. Sizes and colours are where they are drawn."""

from typing import NamedTuple


class ViewTuning(NamedTuple):
    """None of these bears on what is valid: a plan from the menu is validated again before it runs."""

    same_state: float = 0.005  # radians or metres of sensor noise within which the robot has not moved
    same_gap: float = 1e-4  # metres by which a contact may open, and still be shown
    quick_deadline: float = 0.1  # seconds of a first attempt; raising it makes the preview lag behind the mouse
    retry_wait: int = 4  # times its planning time that a failed goal waits in a new scene; raising it saves work
    click: float = 1e-3  # change in a pose's matrix that is a click and no drag: less than a pixel
    tool_noise: float = 5e-4  # change in the tool's matrix that the marker does not follow
    away: float = 0.1  # metres from the tool at which a button offers the way back
    notice_time: float = 5.0  # seconds for which a refusal is shown
    reaction_time: float = 0.5  # seconds that a person needs to see a new plan, before which it is not executed
    preview_pause: float = 1.0  # seconds at the end of a preview, before it begins again
    longest_wait: float = 2.0  # seconds that a wait is shown for; a long one would stall a preview, and fill a plot
    frame_time: float = 1 / 30  # seconds between two frames in the browser
    longest_catch_up: float = 0.1  # seconds of the servo's steps in one of those; on a slower machine it runs slow
    cursor_time: float = 0.1  # seconds between two moves of the slider and the plots' cursors, which resend the plots

    # The plots of the browser. Their work does not grow with a motion's length.
    plot_points: int = 400  # of each curve; raising it makes the clearance take longer
    fewest_plot_points: int = 6  # of one motion in a sequence, however short
    peak_samples: int = 8  # for each point of a joint's curve, which shows the largest of them
    clearance_reach: float = 0.1  # metres; more clearance is drawn as this. Raising it measures more pairs
    states_at_once: int = 16  # whose distances are measured between two looks at whether they are still wanted
    tight_places: int = 8  # that are listed, and measured more finely
    tight_dip: float = 2e-3  # metres by which the clearance must rise between two places, for them to count as two
    zooms: int = 3  # on each of those; each finds its time four times as exactly
    mark_spacing: float = 0.045  # share of the slider between two labels, which would overlap if nearer

    earlier_attempts: int = 3  # at planning the steps before a failure, each with fewer of them
    most_warnings: int = 50  # that are shown of one result


TUNING = ViewTuning()
