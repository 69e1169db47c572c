"""The constants that tune the nodes. What a user may want to change is a parameter: see `base/declarations.py`."""

from typing import NamedTuple


class NodeTuning(NamedTuple):
    """Times are seconds of wall time, but for `rest_history_time`."""

    # The process
    switch_interval: float = 2e-4  # seconds; a stop takes the interpreter's lock many times, and waits this for each
    gc_threshold: int = 10_000  # objects; a message has hundreds, nearly all of which are freed without a collection
    shutdown_stop_time: float = 3.5  # seconds for the robot to stop at a shutdown; launch signals again after five
    shutdown_answer_time: float = 0.7  # seconds for the other answers to leave; raising it delays a shutdown
    shutdown_leave_time: float = 0.7  # seconds for leaving the network; likewise
    heartbeat_period: float = 0.1  # seconds between two signs of life; raising it delays a changed parameter too
    large_array: int = 2**16  # bytes from which an array crosses to the other process uncopied, in writes of its own
    discovery_time: float = 10.0  # seconds for DDS to connect a process that takes a killed one's place; 3 were seen
    restart_delay: float = 5.0  # seconds until a control process that could not start is tried again
    # Clients
    feedback_period: float = 0.1  # seconds between two feedbacks; raising it saves messages
    feedback_depth: int = 1000  # messages kept for a slow client; several poses of a path may be passed in one cycle
    diagnostics_period: float = 1.0  # seconds between two diagnostics while nothing changes
    results_kept: int = 256  # goals that have ended, whose results can still be asked for; raising it takes memory
    statuses_listed: int = 4  # goals that have ended in a status message; raising it slows every client
    acceptance_repeats: tuple[float, ...] = (0.25, 2.0)  # seconds after an acceptance; a client may log each repeat
    similar_name: float = 0.75  # difflib's ratio from which a known parameter is suggested for an unknown one
    misspelt_name: float = 0.9  # that from which it is refused, even in a file that other nodes share
    short_name: int = 6  # letters up to which that ratio says nothing: 'speed' is as near to 'seed' as any typo is
    clients_kept: int = 32  # of services that sequences call; raising it saves finding them, and slows the side thread
    failures_waiting: int = 16  # to be saved, each with its scene; more are dropped, and raising it takes memory
    # Controllers and joint states
    control_period: float = 0.01  # seconds between two steps of the executor: a usual controller's cycle
    ready_timeout: float = 1.5  # seconds for a controller that has just started to be heard of, and for the arm to rest
    state_history: int = 2000  # messages kept; raising it lets an older point cloud find the state that it saw
    rest_history_time: float = 0.4  # seconds of those that are enough to see rest and to measure noise
    rest_history_count: int = 10  # messages that it takes at least, where they are rare
    # The scene
    tf_timeout: float = 0.2  # seconds for a transform to arrive; raising it delays the refusal of an unknown frame
    pending_poll_period: float = 0.02  # seconds between two looks at the updates that wait behind a mesh file
    large_message: int = 2**16  # bytes from which meshes are read as arrays; rclpy is quicker for small messages
    cloud_sample: int = 100_000  # points kept to tell what the padding hides; raising it finds more, and takes longer
    cloud_loss_shown: float = 10.0  # seconds for which the diagnostics show a lost cloud
    # MoveIt's interface
    monitored_period: float = 0.25  # seconds between two messages of the monitored scene at least, as in MoveIt
    monitored_depth: int = 100  # of those that are kept for a slow subscriber, which would miss a change in any other
    base_tolerance: float = 1e-5  # metres or radians that a virtual joint moves before the scene is placed anew
    servo_idle_time: float = (
        0.5  # seconds without commands after which MoveIt Servo gives up its group, and a stop ends
    )
    servo_status_period: float = 0.05  # seconds between two of its status messages while nothing changes
    pose_approach_time: float = 0.2  # seconds; it nears a pose at the distance over this, so lowering it brakes harder
    pose_arrival_share: float = 0.25  # of its capped speed, below which the pose itself is the target
    # RViz
    client_pause: float = 0.03  # seconds after an answer within which a client that asks back to back has asked again
    draw_period: float = 0.07  # seconds between two pictures; lowering it takes more time from planning
    busy_draw_period: float = 1.0  # the same while clients are served
    preview_period: float = 0.05  # seconds between two frames of a moving preview
    resend_period: float = 2.0  # seconds between two whole pictures: RViz forgets all at a Reset, and tells nobody
    resend_window: float = 0.5  # seconds for which a change is repeated: a slow RViz skips messages
    max_shape_points: int = 15_000  # of a mesh or cloud that is sent point by point, which blocks all threads
    min_shape_points: int = 300  # that each gets, however many there are
    max_scene_points: int = 120_000  # of all of them together
    max_ghost_points: int = 1_500  # of a mesh that is sent again at each frame


TUNING = NodeTuning()
