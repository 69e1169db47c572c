"""MoveIt's move_group interface, as a translation. Only `servers` and `writing` import moveit_msgs."""
