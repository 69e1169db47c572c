"""Following a running trajectory, and deciding when and how to stop it. No ROS, and no clock of its own."""
