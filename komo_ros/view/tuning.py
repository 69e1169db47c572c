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


TUNING = ViewTuning()
