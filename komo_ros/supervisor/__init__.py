"""What may move the robot, and when a running motion is checked again or replanned. It has no ROS.

`arbiter` takes a request from its plan to its result. `leases` says who has which joints, and `admission` when a motion
may begin beside those of other groups, by the proof in `reservations`. `path_monitor` checks the rest of its path
against the changing scene, and tells the executor when it is blocked. The stop itself is decided in
`komo_ros.execution`: see `StopReason` there. `sequence_runner` takes a sequence step by step, `joined_motions` makes
one command of steps that do not stop, and `concurrent_steps` runs those that go at once.
"""
