# What a plan cost. Violated tasks come first, then the costliest.
std_msgs/Header header
TaskReport[] tasks
float64 cost
float64 violation
float64 planning_time                   # seconds from the request to the validated trajectory
float64 clearance                       # metres, guaranteed along the whole trajectory
diagnostic_msgs/KeyValue[] phase_times  # seconds
string[] parameters                     # the values used, as NAME=VALUE; in a request they repeat the run
string[] parameter_sources              # where each of those came from
string[] effort_joints                  # empty unless the effort limits bind
float64[] effort_shares                 # for each of those: its peak torque or force, as a share of its effort limit
string[] limited_by                     # the limit that sets the pace, and its joint or frame; empty if none does
