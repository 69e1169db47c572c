# The xArm 7's URDF limits no acceleration. With limits as high as these, its torques set the pace.
joint_limits:
  joint1: {has_acceleration_limits: true, max_acceleration: 20.0}
  joint2: {has_acceleration_limits: true, max_acceleration: 20.0}
  joint3: {has_acceleration_limits: true, max_acceleration: 20.0}
  joint4: {has_acceleration_limits: true, max_acceleration: 20.0}
  joint5: {has_acceleration_limits: true, max_acceleration: 20.0}
  joint6: {has_acceleration_limits: true, max_acceleration: 20.0}
  joint7: {has_acceleration_limits: true, max_acceleration: 20.0}
