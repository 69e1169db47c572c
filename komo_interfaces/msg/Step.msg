# One step of a sequence: a goal, an attach or a detach. The fields of a goal are as in MoveTo.
# If all its poses are in one link, obstacle or marker, that is taken as it stands when the step begins. Any other
# frame is taken as it stands when the sequence does.
string frame
geometry_msgs/PoseStamped target
uint8 align_axes 7
sensor_msgs/JointState joint_goal
string named_goal
uint8 path_constraint
geometry_msgs/PoseStamped[] any_of
Straight approach
Straight depart
bool cartesian
geometry_msgs/PoseStamped[] through
float64 blend
float64 tool_speed
string group       # that this goal moves, such as the gripper; empty means the sequence's

Attachment attach  # counts if it has a name
string detach
