"""Servoing: the tool meets a part on a conveyor, and rides along just above it. A camera sees the part at 25 Hz."""

import numpy as np

import komo_ros as komo

PERIOD, CAMERA_PERIODS, BELT_SPEED = 0.01, 4, 0.15

planner = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm")
belt = komo.Obstacle("belt", komo.Box((0.25, 1.6, 0.1)), komo.Pose((0.5, 0, 0.05)))
above_part = komo.PoseGoal("tool", komo.Pose((0, 0, 0.06), (0, 1, 0, 0)), relative_to="part", align_axes="z")


def part_at(seconds):
    return np.array([0.5, -0.35 + BELT_SPEED * seconds, 0.12])


with komo.Servo(planner, [0, 0.2, 0, 1.6, 0, 1.34, 0], period=PERIOD) as servo:
    for step in range(400):
        if step % CAMERA_PERIODS == 0:
            part = komo.Obstacle("part", komo.Box((0.04, 0.04, 0.04)), komo.Pose(part_at((step + 1) * PERIOD)))
            servo.set_scene(komo.Scene([belt, part]))
        command = servo.step(above_part, age=step % CAMERA_PERIODS * PERIOD)
        q = command.trajectory.sample(PERIOD)  # a robot would be sent the whole trajectory
        miss = np.linalg.norm(
            planner.kinematics.transform("tool", q)[:3, 3] - part_at((step + 1) * PERIOD) - (0, 0, 0.06)
        )
        if step % 50 == 0:
            print(f"{step * PERIOD:.1f} s: {1e3 * miss:5.1f} mm from its place; {command.message}")

assert command.proven and miss < 1e-3
