# The demo arm takes a can off a table, puts it into a shelf, and goes home.
# A grasp from above is the quickest, but leaves no room for the hand in the shelf.
robot: {urdf: demo_arm.urdf, srdf: demo_arm.srdf, joint_limits: demo_limits.yaml, group: arm}
problems:
  - id: pick_and_place
    start: {joint1: -1.5, joint2: 0.5, joint3: 0.0, joint4: 1.5, joint5: 0.0, joint6: 1.1, joint7: 0.0, gripper: 0.0}
    obstacles:
      - {name: floor, shape: box, dimensions: [2.0, 2.0, 0.04], position: [0.1, 0, -0.021]}
      - {name: table, shape: box, dimensions: [0.45, 0.35, 0.2], position: [0.42, -0.58, 0.1]}
      - {name: lower_board, shape: box, dimensions: [0.3, 0.7, 0.02], position: [0.76, 0.25, 0.4]}
      - {name: upper_board, shape: box, dimensions: [0.3, 0.7, 0.02], position: [0.76, 0.25, 0.7]}
      - {name: left_side, shape: box, dimensions: [0.3, 0.02, 0.9], position: [0.76, 0.61, 0.45]}
      - {name: right_side, shape: box, dimensions: [0.3, 0.02, 0.9], position: [0.76, -0.11, 0.45]}
      - {name: back, shape: box, dimensions: [0.02, 0.74, 0.9], position: [0.92, 0.25, 0.45]}
      - {name: jar, shape: cylinder, dimensions: [0.16, 0.04], position: [0.74, 0.47, 0.49]}
      - {name: can, shape: cylinder, dimensions: [0.14, 0.028], position: [0.4, -0.52, 0.27]}
    sequence:
      - goal:
          frame: tool
          relative_to: can
          any_of:
            - {position: [0, 0, 0.04], orientation: [0, 1, 0, 0]}
            - {position: [0, 0, 0.04], orientation: [0.7071, 0.7071, 0, 0]}
            - {position: [0, 0, 0.03], orientation: [0, 0.7071, 0, 0.7071]}
            - {position: [0, 0, 0.03], orientation: [0.2706, 0.6533, -0.2706, 0.6533]}
            - {position: [0, 0, 0.03], orientation: [0.5, 0.5, -0.5, 0.5]}
          approach: {direction: [0, 0, 1], distance: 0.08}
      - {group: gripper, goal: {joints: {gripper: 0.0125}}}
      - attach: {object: can, link: hand, touch_links: [left_finger, right_finger]}
      - goal:
          frame: can
          position: [0.7, 0.22, 0.48]
          orientation: [0, 0, 0, 1]
          align_axes: z  # upright, and turned any way
          depart: {direction: [0, 0, 1], distance: 0.05, axes: world}
          approach: {direction: [0, 0, -1], distance: 0.03, axes: world}
      - detach: can
      - {group: gripper, goal: {named: open}}
      - goal: {named: ready}
