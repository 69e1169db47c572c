"""Time parameterization: from a path and limits to a trajectory, and braking along one."""
