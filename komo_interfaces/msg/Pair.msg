# Two links or obstacles, in either order.
string first
string second
