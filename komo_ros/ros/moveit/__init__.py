"""MoveIt's move_group interface, as a translation. Only `wire` needs moveit_msgs, and it only copies fields."""
