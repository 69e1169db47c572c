"""Talking to the robot's controllers, and monitoring its joint states."""
