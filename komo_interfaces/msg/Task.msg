# What is measured (the map), when, at which order and how strictly: precision * (y - target).
uint8 COST=0
uint8 INEQUALITY=1  # at most zero
uint8 EQUALITY=2

string name       # for the report; the map's name if empty
string map        # such as "position"; docs/task-maps.md lists them
string[] frames   # the map's frames
string arguments  # the map's other arguments as YAML, such as "{axis: [0, 0, 1]}"

float64[2] window [0.0, 1.0]  # from and to, as fractions of the duration; [1, 1] is the end alone
uint8 order                   # 0 the value, 1 its velocity, 2 its acceleration, 3 its jerk
uint8 mode

# One value, or one for each dimension. With *_per_step, one such row for each step, row after row.
float64[] precision  # empty means 1
bool precision_per_step
float64[] target     # empty means the map's neutral value
bool target_per_step
float64 tolerance    # of a constraint on the final trajectory; zero means the parameter constraint_tolerance
