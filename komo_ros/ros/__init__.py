"""The ROS 2 nodes. Their topics, services and parameters are public; their Python names are not."""
