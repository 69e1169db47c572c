# The demo arm reaches around a pillar and into a shelf.
robot: {urdf: demo_arm.urdf, srdf: demo_arm.srdf, joint_limits: demo_limits.yaml, group: arm}
problems:
  - id: shelf
    start: {joint1: -1.5, joint2: 0.5, joint3: 0.0, joint4: 1.5, joint5: 0.0, joint6: 1.1, joint7: 0.0}
    goal: {frame: tool, position: [0.72, 0.12, 0.52], orientation: [0, 0.7071, 0, 0.7071]}
    obstacles:
      - {name: floor, shape: box, dimensions: [2.0, 2.0, 0.04], position: [0.1, 0, -0.021]}
      - {name: pillar, shape: cylinder, dimensions: [0.7, 0.06], position: [0.36, -0.4, 0.35]}
      - {name: lower_board, shape: box, dimensions: [0.3, 0.7, 0.02], position: [0.76, 0.15, 0.4]}
      - {name: upper_board, shape: box, dimensions: [0.3, 0.7, 0.02], position: [0.76, 0.15, 0.7]}
      - {name: left_side, shape: box, dimensions: [0.3, 0.02, 0.9], position: [0.76, 0.51, 0.45]}
      - {name: right_side, shape: box, dimensions: [0.3, 0.02, 0.9], position: [0.76, -0.21, 0.45]}
      - {name: back, shape: box, dimensions: [0.02, 0.74, 0.9], position: [0.92, 0.15, 0.45]}
      - {name: can, shape: cylinder, dimensions: [0.14, 0.028], position: [0.72, 0.33, 0.481]}
