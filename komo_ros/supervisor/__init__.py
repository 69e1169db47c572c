"""What may move the robot, and when a running motion is checked again or replanned. It has no ROS.

`arbiter` lets one request at a time execute. `path_monitor` checks the rest of its path against the changing scene, and
tells the executor when it is blocked. The stop itself is decided in `komo_ros.execution`: see `StopReason` there.
`sequence_runner` takes a sequence step by step, and `joined_motions` makes one command of steps that do not stop.
"""
