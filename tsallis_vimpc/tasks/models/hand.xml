<mujoco model="hand">
  <!-- An upturned hand with three fingers and a thumb, a cube, and a second cube that shows the goal. -->
  <compiler eulerseq="XYZ"/>
  <option timestep="0.01" integrator="implicitfast"/>
  <statistic extent="0.32" center="0.01 0 0.17"/>
  <visual>
    <global azimuth="150" elevation="-30"/>
    <headlight ambient="0.45 0.45 0.45" diffuse="0.35 0.35 0.35" specular="0 0 0"/>
  </visual>
  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.78 0.85 0.93" rgb2="0.97 0.97 0.98" width="32" height="192"/>
    <texture name="tiles" type="2d" builtin="checker" rgb1="0.9 0.9 0.89" rgb2="0.84 0.85 0.85" width="128" height="128"/>
    <material name="floor" texture="tiles" texrepeat="10 10" texuniform="true"/>
  </asset>
  <default>
    <geom friction="0.6"/>
    <default class="hand">
      <geom type="capsule" size="0.011" rgba="0.92 0.92 0.94 1"/>
      <joint axis="0 -1 0" armature="0.001" damping="0.03"/>
      <position kp="0.5" inheritrange="1"/>
      <default class="spread">
        <joint axis="0 0 1" range="-35 35"/>
      </default>
      <default class="knuckle">
        <joint range="-40 75"/>
      </default>
      <default class="bend">
        <joint range="-40 60"/>
      </default>
      <default class="tip">
        <geom friction="1" rgba="0.93 0.5 0.16 1"/>
      </default>
      <default class="hinge">
        <geom type="sphere" size="0.0122" contype="0" conaffinity="0" mass="0" rgba="0.25 0.27 0.3 1"/>
      </default>
    </default>
    <default class="picture">
      <geom contype="0" conaffinity="0" mass="0"/>
    </default>
  </default>
  <worldbody>
    <light type="directional" pos="0.4 -0.5 1.4" dir="-0.28 0.35 -1" diffuse="0.35 0.35 0.35" specular="0.1 0.1 0.1"/>
    <geom name="floor" type="plane" size="0 0 0.1" material="floor"/>
    <geom class="picture" type="cylinder" size="0.05 0.006" pos="-0.12 0 0.006" rgba="0.25 0.27 0.3 1"/>
    <geom class="picture" type="capsule" size="0.02" fromto="-0.12 0 0 -0.12 0 0.15" rgba="0.25 0.27 0.3 1"/>
    <geom class="picture" type="capsule" size="0.02" fromto="-0.12 0 0.15 -0.06 0 0.15" rgba="0.25 0.27 0.3 1"/>
    <body name="palm" pos="0 0 0.15" euler="0 12 0" childclass="hand">
      <geom name="palm" type="box" size="0.042 0.042 0.011"/>
      <geom name="heel" size="0.014" fromto="-0.044 -0.036 0.003 -0.044 0.036 0.003"/>
      <geom name="edge" size="0.014" fromto="-0.044 -0.044 0.003 0.024 -0.044 0.003"/>
      <body name="index" pos="0.04 0.032 0" euler="0 -20 8">
        <joint name="index_spread" class="spread"/>
        <joint name="index_knuckle" class="knuckle"/>
        <geom class="hinge"/>
        <geom fromto="0 0 0 0.042 0 0"/>
        <body pos="0.042 0 0" euler="0 -35 0">
          <joint name="index_middle" class="bend"/>
          <geom class="hinge"/>
          <geom fromto="0 0 0 0.03 0 0"/>
          <body pos="0.03 0 0" euler="0 -35 0">
            <joint name="index_tip" class="bend"/>
            <geom class="tip" fromto="0 0 0 0.022 0 0"/>
          </body>
        </body>
      </body>
      <body name="middle" pos="0.044 0 0" euler="0 -20 0">
        <joint name="middle_spread" class="spread"/>
        <joint name="middle_knuckle" class="knuckle"/>
        <geom class="hinge"/>
        <geom fromto="0 0 0 0.045 0 0"/>
        <body pos="0.045 0 0" euler="0 -35 0">
          <joint name="middle_middle" class="bend"/>
          <geom class="hinge"/>
          <geom fromto="0 0 0 0.032 0 0"/>
          <body pos="0.032 0 0" euler="0 -35 0">
            <joint name="middle_tip" class="bend"/>
            <geom class="tip" fromto="0 0 0 0.022 0 0"/>
          </body>
        </body>
      </body>
      <body name="ring" pos="0.04 -0.032 0" euler="0 -20 -8">
        <joint name="ring_spread" class="spread"/>
        <joint name="ring_knuckle" class="knuckle"/>
        <geom class="hinge"/>
        <geom fromto="0 0 0 0.042 0 0"/>
        <body pos="0.042 0 0" euler="0 -35 0">
          <joint name="ring_middle" class="bend"/>
          <geom class="hinge"/>
          <geom fromto="0 0 0 0.03 0 0"/>
          <body pos="0.03 0 0" euler="0 -35 0">
            <joint name="ring_tip" class="bend"/>
            <geom class="tip" fromto="0 0 0 0.022 0 0"/>
          </body>
        </body>
      </body>
      <body name="thumb" pos="-0.025 0.045 0" euler="0 -25 115">
        <joint name="thumb_spread" class="spread"/>
        <joint name="thumb_knuckle" class="knuckle"/>
        <geom class="hinge"/>
        <geom fromto="0 0 0 0.04 0 0"/>
        <body pos="0.04 0 0" euler="0 -35 0">
          <joint name="thumb_middle" class="bend"/>
          <geom class="hinge"/>
          <geom fromto="0 0 0 0.03 0 0"/>
          <body pos="0.03 0 0" euler="0 -35 0">
            <joint name="thumb_tip" class="bend"/>
            <geom class="tip" fromto="0 0 0 0.022 0 0"/>
          </body>
        </body>
      </body>
    </body>
    <body name="cube" pos="0.025 0 0.186" euler="0 12 0">
      <freejoint name="cube"/>
      <geom name="cube" type="box" size="0.028 0.028 0.028" mass="0.06" rgba="0.15 0.16 0.18 1"/>
      <geom class="picture" type="box" size="0.001 0.024 0.024" pos="0.0275 0 0" rgba="0.85 0.25 0.22 1"/>
      <geom class="picture" type="box" size="0.001 0.024 0.024" pos="-0.0275 0 0" rgba="0.95 0.55 0.15 1"/>
      <geom class="picture" type="box" size="0.024 0.001 0.024" pos="0 0.0275 0" rgba="0.25 0.65 0.38 1"/>
      <geom class="picture" type="box" size="0.024 0.001 0.024" pos="0 -0.0275 0" rgba="0.2 0.45 0.8 1"/>
      <geom class="picture" type="box" size="0.024 0.024 0.001" pos="0 0 0.0275" rgba="0.97 0.82 0.2 1"/>
      <geom class="picture" type="box" size="0.024 0.024 0.001" pos="0 0 -0.0275" rgba="0.96 0.96 0.96 1"/>
    </body>
    <body name="goal" mocap="true" pos="0 -0.14 0.2" euler="0 12 0">
      <geom class="picture" type="box" size="0.028 0.028 0.028" rgba="0.6 0.62 0.65 1"/>
      <geom class="picture" type="box" size="0.001 0.024 0.024" pos="0.0275 0 0" rgba="0.85 0.25 0.22 1"/>
      <geom class="picture" type="box" size="0.001 0.024 0.024" pos="-0.0275 0 0" rgba="0.95 0.55 0.15 1"/>
      <geom class="picture" type="box" size="0.024 0.001 0.024" pos="0 0.0275 0" rgba="0.25 0.65 0.38 1"/>
      <geom class="picture" type="box" size="0.024 0.001 0.024" pos="0 -0.0275 0" rgba="0.2 0.45 0.8 1"/>
      <geom class="picture" type="box" size="0.024 0.024 0.001" pos="0 0 0.0275" rgba="0.97 0.82 0.2 1"/>
      <geom class="picture" type="box" size="0.024 0.024 0.001" pos="0 0 -0.0275" rgba="0.96 0.96 0.96 1"/>
    </body>
  </worldbody>
  <contact>
    <exclude body1="palm" body2="index"/>
    <exclude body1="palm" body2="middle"/>
    <exclude body1="palm" body2="ring"/>
    <exclude body1="palm" body2="thumb"/>
  </contact>
  <actuator>
    <position class="hand" name="index_spread" joint="index_spread"/>
    <position class="hand" name="index_knuckle" joint="index_knuckle"/>
    <position class="hand" name="index_middle" joint="index_middle"/>
    <position class="hand" name="index_tip" joint="index_tip"/>
    <position class="hand" name="middle_spread" joint="middle_spread"/>
    <position class="hand" name="middle_knuckle" joint="middle_knuckle"/>
    <position class="hand" name="middle_middle" joint="middle_middle"/>
    <position class="hand" name="middle_tip" joint="middle_tip"/>
    <position class="hand" name="ring_spread" joint="ring_spread"/>
    <position class="hand" name="ring_knuckle" joint="ring_knuckle"/>
    <position class="hand" name="ring_middle" joint="ring_middle"/>
    <position class="hand" name="ring_tip" joint="ring_tip"/>
    <position class="hand" name="thumb_spread" joint="thumb_spread"/>
    <position class="hand" name="thumb_knuckle" joint="thumb_knuckle"/>
    <position class="hand" name="thumb_middle" joint="thumb_middle"/>
    <position class="hand" name="thumb_tip" joint="thumb_tip"/>
  </actuator>
</mujoco>
