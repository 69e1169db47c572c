# One step of a sequence: a goal, an attach, a detach, a wait or a call. The fields of a goal are as in MoveTo.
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

# More for a goal with a frame.
float64 min_tool_speed
float64 tool_acceleration
float64 max_tilt
sensor_msgs/JointState posture
float64[] scores
string workpiece

# For any goal, and for its motion only.
string[] parameters        # as NAME=VALUE; they override the sequence's
Task[] tasks
JointRange[] joint_ranges  # each overrides the sequence's range of that joint
bool stop true             # if false, the goal is passed in motion, within this step's tolerances

float64 wait -1.0  # seconds for which the robot rests; the default means that this step is no wait
Call call          # counts if it has a service

geometry_msgs/PointStamped[<=1] arc_center  # with one, the last leg is the shorter arc about that point
geometry_msgs/PointStamped[<=1] arc_via     # or the arc that passes this point
float64 blend_radius  # metres around the goal within which the frame may leave its path, and must not stop

bool concurrent  # for a goal: it runs beside the step before, which must be a goal for other joints
