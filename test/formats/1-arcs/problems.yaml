version: 1
robot: {urdf: ../1/gantry.urdf, srdf: ../1/gantry.srdf, joint_limits: ../1/limits.yaml, group: all}
parameters: {deadline: 120}
problems:
  - id: three_quarters
    start: [0.2, 0]
    goal: {frame: body, position: [0, -0.2, 0], arc_via: [-0.2, 0, 0], tool_speed: 0.2}
  - id: rounded
    start: [0, 0]
    sequence:
      - {goal: {frame: body, position: [0.4, 0, 0], cartesian: true}, blend_radius: 0.05}
      - goal: {frame: body, position: [0.6, 0.2, 0], arc_center: [0.6, 0, 0]}
