<robot name="gantry">
  <link name="base"/>
  <link name="rail"/>
  <link name="body"><collision><geometry><sphere radius="0.05"/></geometry></collision></link>
  <joint name="x" type="prismatic">
    <parent link="base"/><child link="rail"/><axis xyz="1 0 0"/><limit lower="-1" upper="1" velocity="1" effort="50"/>
  </joint>
  <joint name="y" type="prismatic">
    <parent link="rail"/><child link="body"/><axis xyz="0 1 0"/><limit lower="-1" upper="1" velocity="1" effort="50"/>
  </joint>
</robot>
