# A new pose for an obstacle, or a marker frame.
string name
geometry_msgs/PoseStamped pose  # an empty frame_id means the URDF's root
