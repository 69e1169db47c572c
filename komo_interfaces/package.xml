<?xml version="1.0"?>
<package format="3">
  <name>komo_interfaces</name>
  <version>0.1.0</version>
  <description>Messages, services and the action of the komo_ros motion planner.</description>
  <maintainer email="maintainers@komo-ros.invalid">komo_ros maintainers</maintainer>
  <license>Not yet chosen</license>

  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>

  <depend>action_msgs</depend>
  <depend>diagnostic_msgs</depend>
  <depend>geometry_msgs</depend>
  <depend>sensor_msgs</depend>
  <depend>shape_msgs</depend>
  <depend>std_msgs</depend>
  <depend>trajectory_msgs</depend>

  <exec_depend>rosidl_default_runtime</exec_depend>

  <member_of_group>rosidl_interface_packages</member_of_group>

  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
