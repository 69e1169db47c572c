# What limits the servo's motion.
uint8 OK=0  # nothing does
uint8 VELOCITY_LIMIT=1
uint8 ACCELERATION_LIMIT=2
uint8 EFFORT_LIMIT=3
uint8 JOINT_LIMIT=4
uint8 SINGULARITY=5
uint8 COLLISION=6  # the arm slows for something, slides along it or rests against it
uint8 PLANNING=7  # a way round is being planned
uint8 GOING_ROUND=8
uint8 NO_TARGET=9
uint8 BAD_TARGET=10
uint8 STALE_TARGET=11
uint8 UNPROVEN=12  # the scene has changed so that no motion is proven
uint8 WAITING=20  # for a scene update, another group, the speed scaling, the clock, or the arm to rest
uint8 STOPPED=21  # the servo is not started
uint8 FAILED=22  # it has stopped itself, and must be started again

std_msgs/Header header
uint8 code
string message  # names the joint, pair or input
string group
bool moving
bool reached  # a pose or joint target is met within the tolerances
float64 speed_scaling  # the controller's, from 0 to 1
