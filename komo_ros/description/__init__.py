"""The robot as its files give it: URDF, xacro, SRDF, limits and meshes."""
