# Copy this file, set what you need, and pass it as params_file.
/**/komo_planner:
  ros__parameters:
    deadline: 5.0

    ## Planning

    # Of all random choices. The same request and seed give the same trajectory.
    # seed: 0

    # Seconds that the motion takes. Zero makes it as short as the limits allow.
    # duration: 0.0

    # Of the trajectory, at least 4. Zero chooses them by the length of the path.
    # steps: 0

    # Share of each velocity limit that may be used.
    # velocity_scaling: 1.0

    # Share of each acceleration limit that may be used.
    # acceleration_scaling: 1.0

    # Least seconds from no to full acceleration. Raising it lowers the jerk.
    # ramp_time: 0.08

    # A duration within this factor of the unobstructed bound ends the search at once.
    # good_enough: 2.0

    # How the optimizer treats constraints.
    # method: "aula"

    # Times to solve again from the last result.
    # iterate: 0

    # Other defaults: 'paper' has those of the KOMO paper's moveTo.
    # preset: "default"

    # Weight of the squared goal error in metres. Negative means exact.
    # position_precision: -1.0

    # Weight of the squared error of each aligned axis. Negative means exact.
    # alignment_precision: -1.0

    # Weight of the squared depth within the margin. Negative means a constraint.
    # collision_precision: -1.0

    # Metres to keep from obstacles where there is room. Half applies between links.
    # collision_margin: 0.01

    # Weight of the squared joint speed just before the stop. Raising it softens the arrival.
    # final_velocity_precision: 0.0

    # Metres by which a pose goal or a straight line may be missed.
    # position_tolerance: 0.0005

    # Radians by which a goal's or a kept orientation may be missed.
    # orientation_tolerance: 0.005

    # By which a task's constraint may be missed, in its map's units.
    # constraint_tolerance: 0.001

    # Radians or metres by which a start may lie past a joint limit.
    # start_tolerance: 0.0001

    # Metres that the robot and what it holds provably keep from the scene.
    # required_clearance: 0.0

    # Metres that a held object may be in an obstacle at the start or the goal.
    # resting_depth: 0.002

    # Metres that a link may be in something at the start, to back out of it.
    # escape_depth: 0.0

    # Most threads of a hard search (up to two) or of batch IK. Zero is one for each core. No result changes.
    # threads: 0

    # Most points of a trajectory, for a driver that takes few. At least 8, or zero for no limit.
    # max_points: 0

    # When the effort limits bind. With 'auto', while something held has a mass.
    # check_efforts: "auto"

    # Share of each effort limit that may be used.
    # effort_scaling: 1.0

    # Seconds of motion that one point more of a pose's score is worth, in choosing from any_of.
    # score_weight: 1.0

    ## Node, read at the start

    # Path or package:// name of the URDF or xacro file.
    # urdf: ""

    # The URDF as text. With neither, the latched topic of this name is awaited.
    # robot_description: ""

    # As on xacro's command line: 'arm:=left prefix:=l_'.
    # xacro_arguments: ""

    # Path or text of the SRDF, with groups, named states and pairs to skip.
    # srdf: ""

    # Path of MoveIt's joint_limits.yaml.
    # joint_limits: ""

    # Path of pilz_cartesian_limits.yaml, for MoveIt's planner ids LIN and CIRC.
    # cartesian_limits: ""

    # The SRDF group that a request means unless it names one. Empty means all movable joints.
    # group: ""

    # The group's trajectory controller, such as arm_controller. Empty means the topic ~/joint_trajectory.
    # controller: ""

    # Path of MoveIt's moveit_controllers.yaml, for the controllers of all groups.
    # controllers_file: ""

    # In the axes of the root link, for an arm on a wall or a ceiling.
    # gravity_direction: [0.0, 0.0, -1.0]

    # Path of a scene file to start with.
    # scene: ""

    # Build a map that remembers from the clouds on ~/point_cloud, instead of using only the last.
    # occupancy_map: false

    # Path of MoveIt's sensors_3d.yaml. Any camera in it turns the occupancy map on.
    # sensors_3d: ""

    # Joints outside the group that nothing publishes, parted by spaces. They are taken as zero.
    # unmeasured_joints: ""

    # Requests that may wait for the one being planned. More get BUSY.
    # queue_size: 8

    # Also serve the interface of MoveIt's move_group. It needs moveit_msgs.
    # moveit_interface: false

    # Where each failed request is saved as a problem file. Empty saves none.
    # failure_folder: ""

    # Most that the files in failure_folder take. The oldest make room.
    # failure_megabytes: 100.0

    ## Node, changeable

    # Seconds after which a joint's last reading is stale.
    # state_timeout: 1.0

    # Radians or metres within which the robot is at a plan's start or end.
    # arrival_tolerance: 0.01

    # Radians or metres by which a joint may leave the path during execution.
    # path_tolerance: 0.05

    # Seconds for which the robot may make no progress on the path.
    # lag_tolerance: 0.5

    # Radians or metres by which a brake might at worst miss the robot. Past it, the controller's own stop is used.
    # jump_tolerance: 0.03

    # Seconds for which the planner's or the control process may be frozen until the robot stops.
    # process_timeout: 2.0

    # Whether the controllers take a new trajectory while one runs. If not, each stop is a cancel.
    # can_replace_trajectory: true

    # Share of the velocity and acceleration limits that plans leave unused, unless their duration is fixed.
    # limit_headroom: 0.03

    # Seconds after which the servo's last target is stale.
    # servo_timeout: 0.2

    # Seconds by which the servo's commands are sent ahead. It must cover their way and a cycle.
    # servo_lead: 0.04

    # Seconds by which the robot may lag behind the servo's commands.
    # servo_lag: 0.15

    # Metres along an edge of the cells that a point cloud is reduced to.
    # cloud_resolution: 0.02

    # Metres around the robot and each known object within which points are taken to be on it.
    # cloud_padding: 0.02

    # Seconds after which the diagnostics call the last cloud stale. Zero means never.
    # cloud_timeout: 2.0

    # Metres from a camera within which it changes the map, unless sensors_3d gives its range.
    # map_max_range: 5.0

    # Occupied cells that the map keeps. Those furthest out of reach make room.
    # map_max_cells: 200000

    # Seconds for the service that a sequence calls to be found and to answer.
    # call_timeout: 5.0

    # Whether the menu in RViz may move the robot. The launch file sets it for fake hardware.
    # rviz_execute: false
