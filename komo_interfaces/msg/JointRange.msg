# Positions that a joint stays between, for a cable or a hose. They only narrow its limits.
string joint
float64 lower
float64 upper
