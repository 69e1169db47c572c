# A straight stretch with no turn, at the start or the end of a motion.
geometry_msgs/Vector3 direction
float64 distance  # metres; zero means none
string axes       # whose axes the direction is in: frame, which empty also means, or world
float64 speed     # metres a second that the frame never exceeds on it; zero means no such limit
