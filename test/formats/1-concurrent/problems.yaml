version: 1
robot: {urdf: ../1/gantry.urdf, srdf: axes.srdf, joint_limits: ../1/limits.yaml, group: along}
parameters: {deadline: 120}
problems:
  - id: both_axes
    start: {x: 0, y: 0}
    sequence:
      - goal: {joints: {x: 0.5}}
      - {goal: {joints: {y: 0.3}}, group: across, concurrent: true}
