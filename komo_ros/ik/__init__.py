"""Inverse kinematics in compiled kernels."""
