"""MoveIt's move_group interface, as a translation. Only `conversions` and the servers import moveit_msgs."""
