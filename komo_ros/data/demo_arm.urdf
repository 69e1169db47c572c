<?xml version="1.0"?>
<!-- A seven-joint arm with a parallel gripper, made of primitives. At zero it points straight up. -->
<robot name="demo_arm">
  <material name="shell"><color rgba="0.85 0.86 0.88 1"/></material>
  <material name="accent"><color rgba="0.2 0.45 0.8 1"/></material>
  <material name="dark"><color rgba="0.25 0.25 0.28 1"/></material>

  <link name="base">
    <visual><origin xyz="0 0 0.06"/><geometry><cylinder radius="0.09" length="0.12"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.06"/><geometry><cylinder radius="0.09" length="0.12"/></geometry></collision>
    <inertial><origin xyz="0 0 0.06"/><mass value="4"/><inertia ixx="0.013" ixy="0" ixz="0" iyy="0.013" iyz="0" izz="0.016"/></inertial>
  </link>
  <link name="shoulder">
    <visual><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.06" length="0.2"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.06" length="0.2"/></geometry></collision>
    <visual><origin xyz="0 0 0.2"/><geometry><sphere radius="0.075"/></geometry><material name="accent"/></visual>
    <collision><origin xyz="0 0 0.2"/><geometry><sphere radius="0.075"/></geometry></collision>
    <inertial><origin xyz="0 0 0.13"/><mass value="3.5"/><inertia ixx="0.015" ixy="0" ixz="0" iyy="0.015" iyz="0" izz="0.0063"/></inertial>
  </link>
  <link name="upper_arm">
    <visual><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.05" length="0.2"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.05" length="0.2"/></geometry></collision>
    <inertial><origin xyz="0 0 0.1"/><mass value="2.5"/><inertia ixx="0.0099" ixy="0" ixz="0" iyy="0.0099" iyz="0" izz="0.0031"/></inertial>
  </link>
  <link name="elbow">
    <visual><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.045" length="0.2"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.045" length="0.2"/></geometry></collision>
    <visual><origin xyz="0 0 0.2"/><geometry><sphere radius="0.06"/></geometry><material name="accent"/></visual>
    <collision><origin xyz="0 0 0.2"/><geometry><sphere radius="0.06"/></geometry></collision>
    <inertial><origin xyz="0 0 0.13"/><mass value="2.2"/><inertia ixx="0.0084" ixy="0" ixz="0" iyy="0.0084" iyz="0" izz="0.0022"/></inertial>
  </link>
  <link name="forearm">
    <visual><origin xyz="0 0 0.095"/><geometry><cylinder radius="0.04" length="0.19"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.095"/><geometry><cylinder radius="0.04" length="0.19"/></geometry></collision>
    <inertial><origin xyz="0 0 0.095"/><mass value="1.5"/><inertia ixx="0.0051" ixy="0" ixz="0" iyy="0.0051" iyz="0" izz="0.0012"/></inertial>
  </link>
  <link name="wrist">
    <visual><origin xyz="0 0 0.095"/><geometry><cylinder radius="0.035" length="0.19"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.095"/><geometry><cylinder radius="0.035" length="0.19"/></geometry></collision>
    <visual><origin xyz="0 0 0.19"/><geometry><sphere radius="0.048"/></geometry><material name="accent"/></visual>
    <collision><origin xyz="0 0 0.19"/><geometry><sphere radius="0.048"/></geometry></collision>
    <inertial><origin xyz="0 0 0.12"/><mass value="1.3"/><inertia ixx="0.0043" ixy="0" ixz="0" iyy="0.0043" iyz="0" izz="0.0008"/></inertial>
  </link>
  <link name="flange">
    <visual><origin xyz="0 0 0.045"/><geometry><cylinder radius="0.032" length="0.09"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.045"/><geometry><cylinder radius="0.032" length="0.09"/></geometry></collision>
    <inertial><origin xyz="0 0 0.045"/><mass value="0.6"/><inertia ixx="0.00056" ixy="0" ixz="0" iyy="0.00056" iyz="0" izz="0.00031"/></inertial>
  </link>
  <link name="hand">
    <visual><origin xyz="0 0 0.02"/><geometry><box size="0.05 0.12 0.04"/></geometry><material name="dark"/></visual>
    <collision><origin xyz="0 0 0.02"/><geometry><box size="0.05 0.12 0.04"/></geometry></collision>
    <inertial><origin xyz="0 0 0.02"/><mass value="0.5"/><inertia ixx="0.00027" ixy="0" ixz="0" iyy="0.00027" iyz="0" izz="0.0004"/></inertial>
  </link>
  <link name="left_finger">
    <visual><origin xyz="0 0 0.04"/><geometry><box size="0.02 0.01 0.08"/></geometry><material name="dark"/></visual>
    <collision><origin xyz="0 0 0.04"/><geometry><box size="0.02 0.01 0.08"/></geometry></collision>
    <inertial><origin xyz="0 0 0.04"/><mass value="0.04"/><inertia ixx="2.2e-05" ixy="0" ixz="0" iyy="2.2e-05" iyz="0" izz="1.3e-06"/></inertial>
  </link>
  <link name="right_finger">
    <visual><origin xyz="0 0 0.04"/><geometry><box size="0.02 0.01 0.08"/></geometry><material name="dark"/></visual>
    <collision><origin xyz="0 0 0.04"/><geometry><box size="0.02 0.01 0.08"/></geometry></collision>
    <inertial><origin xyz="0 0 0.04"/><mass value="0.04"/><inertia ixx="2.2e-05" ixy="0" ixz="0" iyy="2.2e-05" iyz="0" izz="1.3e-06"/></inertial>
  </link>
  <link name="tool"/>

  <joint name="joint1" type="revolute">
    <parent link="base"/><child link="shoulder"/><origin xyz="0 0 0.12"/><axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" velocity="2.0" effort="90"/>
  </joint>
  <joint name="joint2" type="revolute">
    <parent link="shoulder"/><child link="upper_arm"/><origin xyz="0 0 0.2"/><axis xyz="0 1 0"/>
    <limit lower="-2.0" upper="2.0" velocity="2.0" effort="90"/>
  </joint>
  <joint name="joint3" type="revolute">
    <parent link="upper_arm"/><child link="elbow"/><origin xyz="0 0 0.2"/><axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" velocity="2.2" effort="60"/>
  </joint>
  <joint name="joint4" type="revolute">
    <parent link="elbow"/><child link="forearm"/><origin xyz="0 0 0.2"/><axis xyz="0 1 0"/>
    <limit lower="-2.4" upper="2.4" velocity="2.2" effort="60"/>
  </joint>
  <joint name="joint5" type="revolute">
    <parent link="forearm"/><child link="wrist"/><origin xyz="0 0 0.19"/><axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" velocity="2.6" effort="15"/>
  </joint>
  <joint name="joint6" type="revolute">
    <parent link="wrist"/><child link="flange"/><origin xyz="0 0 0.19"/><axis xyz="0 1 0"/>
    <limit lower="-2.0" upper="2.0" velocity="2.6" effort="15"/>
  </joint>
  <joint name="joint7" type="revolute">
    <parent link="flange"/><child link="hand"/><origin xyz="0 0 0.09"/><axis xyz="0 0 1"/>
    <limit lower="-3.0" upper="3.0" velocity="3.0" effort="10"/>
  </joint>
  <joint name="gripper" type="prismatic">
    <parent link="hand"/><child link="left_finger"/><origin xyz="0 0.046 0.04"/><axis xyz="0 -1 0"/>
    <limit lower="0" upper="0.04" velocity="0.1" effort="40"/>
  </joint>
  <joint name="gripper_mimic" type="prismatic">
    <parent link="hand"/><child link="right_finger"/><origin xyz="0 -0.046 0.04"/><axis xyz="0 1 0"/>
    <limit lower="0" upper="0.04" velocity="0.1" effort="40"/><mimic joint="gripper"/>
  </joint>
  <joint name="tool_mount" type="fixed">
    <parent link="hand"/><child link="tool"/><origin xyz="0 0 0.1"/>
  </joint>
</robot>
