# A solid in the scene. Give exactly one of primitive, mesh and mesh_uri.
string name
geometry_msgs/PoseStamped pose       # an empty frame_id means the URDF's root
shape_msgs/SolidPrimitive primitive  # BOX, SPHERE or CYLINDER
shape_msgs/Mesh mesh
string mesh_uri                      # package://, file:// or a path, on the node's machine
float64[3] mesh_scale [1.0, 1.0, 1.0]
float64 mass                         # kilograms, spread evenly through the shape; it counts while the object is held
float64[] center_of_mass             # x, y and z in the object's frame; empty means the shape's own
