<mujoco model="push_t">
  <!-- A peg on two velocity servos, a T-shaped block that lies loose on a table, and the outline of its goal. -->
  <option timestep="0.01" integrator="implicitfast"/>
  <statistic extent="0.45" center="0 0 0"/>
  <visual>
    <global azimuth="90" elevation="-60"/>
    <headlight ambient="0.45 0.45 0.45" diffuse="0.35 0.35 0.35" specular="0 0 0"/>
  </visual>
  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.78 0.85 0.93" rgb2="0.97 0.97 0.98" width="32" height="192"/>
    <texture name="tiles" type="2d" builtin="checker" rgb1="0.9 0.9 0.89" rgb2="0.84 0.85 0.85" width="128" height="128"/>
    <material name="floor" texture="tiles" texrepeat="10 10" texuniform="true"/>
  </asset>
  <default>
    <geom friction="0.4"/>
    <velocity kv="10" ctrlrange="-0.4 0.4"/>
    <default class="picture">
      <geom contype="0" conaffinity="0" mass="0"/>
    </default>
  </default>
  <worldbody>
    <light type="directional" pos="0.4 -0.5 1.4" dir="-0.28 0.35 -1" diffuse="0.35 0.35 0.35" specular="0.1 0.1 0.1"/>
    <geom name="table" type="plane" size="0 0 0.1" material="floor"/>
    <body name="goal" mocap="true" pos="0 0 0.012">
      <geom class="picture" type="box" size="0.05 0.0125 0.0005" pos="0 0.025 -0.0115" rgba="0.3 0.72 0.45 0.7"/>
      <geom class="picture" type="box" size="0.0125 0.0375 0.0005" pos="0 -0.025 -0.0115" rgba="0.3 0.72 0.45 0.7"/>
    </body>
    <body name="block" pos="0.12 0.06 0.012" euler="0 0 130">
      <freejoint name="block"/>
      <geom name="bar" type="box" size="0.05 0.0125 0.012" pos="0 0.025 0" rgba="0.2 0.45 0.75 1"/>
      <geom name="stem" type="box" size="0.0125 0.0375 0.012" pos="0 -0.025 0" rgba="0.2 0.45 0.75 1"/>
    </body>
    <body name="pusher" pos="-0.05 -0.1 0.012">
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="y" type="slide" axis="0 1 0"/>
      <geom name="peg" type="capsule" size="0.009" fromto="0 0 0 0 0 0.05" mass="0.2" rgba="0.25 0.27 0.3 1"/>
      <geom class="picture" size="0.014" pos="0 0 0.055" rgba="0.93 0.5 0.16 1"/>
    </body>
  </worldbody>
  <actuator>
    <velocity name="x" joint="x"/>
    <velocity name="y" joint="y"/>
  </actuator>
</mujoco>
