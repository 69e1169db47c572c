<robot name="cell">
  <link name="base"/>
  <link name="rail"/>
  <link name="body">
    <collision><geometry><sphere radius="0.05"/></geometry></collision>
    <inertial><mass value="2"/><inertia ixx="0.002" iyy="0.002" izz="0.002"/></inertial>
  </link>
  <link name="plate"/>
  <joint name="x" type="prismatic">
    <parent link="base"/><child link="rail"/><axis xyz="1 0 0"/><limit lower="-1" upper="1" velocity="1" effort="50"/>
  </joint>
  <joint name="y" type="prismatic">
    <parent link="rail"/><child link="body"/><axis xyz="0 1 0"/><limit lower="-1" upper="1" velocity="1" effort="50"/>
  </joint>
  <joint name="turn" type="revolute">
    <parent link="base"/><child link="plate"/><origin xyz="0.8 0 0"/><axis xyz="0 0 1"/>
    <limit lower="-3" upper="3" velocity="1" effort="50"/>
  </joint>
</robot>
