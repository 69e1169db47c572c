"""Running one trajectory on the robot's controllers, and stopping it. It has no ROS, thread or clock of its own.

To find where a stop is decided:

- `stop.StopReason` lists every reason for a stop, with the function that decides it.
- `executor.TrajectoryExecutor.stop` is where they all arrive.
- `stop.Stop` chooses between braking along the path and the controller's own stop, and waits until the robot rests.
"""
