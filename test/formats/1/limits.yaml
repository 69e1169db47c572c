joint_limits:
  x: {has_acceleration_limits: true, max_acceleration: 2.0}
  y: {has_acceleration_limits: true, max_acceleration: 2.0}
