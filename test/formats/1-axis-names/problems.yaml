version: 1
robot: {urdf: ../1/gantry.urdf, srdf: ../1/gantry.srdf, joint_limits: ../1/limits.yaml, group: all}
problems:
  - {id: one, start: [0, 0], goal: {frame: body, position: [0.1, 0, 0], orientation: [0, 0, 1, 0], align_axes: z}}
  - {id: not-yes, start: [0, 0], goal: {frame: body, position: [0.1, 0, 0], orientation: [0, 1, 0, 0], align_axes: y}}
  - {id: two, start: [0, 0], goal: {frame: body, position: [0.1, 0, 0], orientation: [0, 0, 0, 1], align_axes: xy}}
  - {id: none, start: [0, 0], goal: {frame: body, any_of: [{position: [0.1, 0, 0]}], align_axes: ""}}
