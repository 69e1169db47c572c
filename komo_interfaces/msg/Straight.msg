# A straight stretch with no turn, at the start or the end of a motion.
geometry_msgs/Vector3 direction
float64 distance  # metres; zero means none
string axes       # whose axes the direction is in: frame, which empty also means, or world
