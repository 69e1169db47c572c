# How a request ended. Zero is no status.
uint8 SUCCESS=1
uint8 INVALID_REQUEST=2
uint8 NO_ROBOT_STATE=3
uint8 START_OUT_OF_LIMITS=4
uint8 START_IN_COLLISION=5
uint8 GOAL_OUT_OF_LIMITS=6
uint8 GOAL_IN_COLLISION=7
uint8 GOAL_UNREACHABLE=8
uint8 NO_SOLUTION=9
uint8 CANCELLED=10
uint8 BUSY=11
uint8 EXECUTION_FAILED=12
uint8 INTERNAL_ERROR=13

uint8 code
string message  # names the joint, pair, frame or task at fault
string[] warnings  # about input that is legal, but probably not meant
