<mujoco model="arm">
  <!-- An arm of six joints with a parallel gripper, a cube on the floor, and a marker of its goal. -->
  <compiler angle="radian"/>
  <option timestep="0.01" integrator="implicitfast"/>
  <statistic extent="0.85" center="0.25 0 0.22"/>
  <visual>
    <global azimuth="125" elevation="-20"/>
    <headlight ambient="0.45 0.45 0.45" diffuse="0.35 0.35 0.35" specular="0 0 0"/>
  </visual>
  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.78 0.85 0.93" rgb2="0.97 0.97 0.98" width="32" height="192"/>
    <texture name="tiles" type="2d" builtin="checker" rgb1="0.9 0.9 0.89" rgb2="0.84 0.85 0.85" width="128" height="128"/>
    <material name="floor" texture="tiles" texrepeat="5 5" texuniform="true"/>
  </asset>
  <default>
    <default class="arm">
      <geom type="capsule" contype="0" conaffinity="0" density="400" rgba="0.92 0.92 0.94 1"/>
      <joint axis="0 1 0" range="-2.9 2.9" armature="0.05" damping="2"/>
      <position kp="400" kv="35" inheritrange="1"/>
      <default class="hinge">
        <geom type="cylinder" zaxis="0 1 0" mass="0" rgba="0.2 0.45 0.75 1"/>
      </default>
      <default class="solid">
        <geom type="box" contype="1" rgba="0.25 0.27 0.3 1"/>
      </default>
      <default class="finger">
        <geom type="box" size="0.012 0.005 0.03" contype="1" friction="1.5" solref="0.01" rgba="0.25 0.27 0.3 1"/>
        <joint type="slide" range="0 0.05" damping="12"/>
      </default>
    </default>
  </default>
  <worldbody>
    <light type="directional" pos="0.4 -0.5 1.4" dir="-0.28 0.35 -1" diffuse="0.35 0.35 0.35" specular="0.1 0.1 0.1"/>
    <geom name="floor" type="plane" size="0 0 0.1" material="floor"/>
    <geom type="cylinder" size="0.08 0.02" pos="0 0 0.02" rgba="0.25 0.27 0.3 1"/>
    <body name="turret" pos="0 0 0.04" childclass="arm" gravcomp="1">
      <joint name="turret" axis="0 0 1"/>
      <geom type="cylinder" size="0.048" fromto="0 0 0 0 0 0.14"/>
      <body name="upper_arm" pos="0 0 0.14" gravcomp="1">
        <joint name="shoulder" range="-1.5 1.7"/>
        <geom class="hinge" size="0.052 0.056"/>
        <geom size="0.034" fromto="0 0 0 0 0 0.32"/>
        <body name="forearm" pos="0 0 0.32" gravcomp="1">
          <joint name="elbow" range="0 2.7"/>
          <geom class="hinge" size="0.042 0.044"/>
          <geom size="0.027" fromto="0 0 0 0 0 0.3"/>
          <body name="wrist" pos="0 0 0.3" gravcomp="1">
            <joint name="wrist_pitch" range="-2 2"/>
            <joint name="wrist_roll" axis="1 0 0" range="-1 1"/>
            <geom class="hinge" size="0.033 0.034"/>
            <geom size="0.023" fromto="0 0 0 0 0 0.05"/>
            <body name="hand" pos="0 0 0.07" gravcomp="1">
              <joint name="wrist_yaw" axis="0 0 1"/>
              <geom name="palm" class="solid" size="0.02 0.055 0.012"/>
              <site name="grasp" pos="0 0 0.052" group="4"/>
              <body name="left_finger" pos="0 0.005 0.04" gravcomp="1">
                <joint name="left_finger" class="finger" axis="0 1 0"/>
                <geom class="finger"/>
              </body>
              <body name="right_finger" pos="0 -0.005 0.04" gravcomp="1">
                <joint name="right_finger" class="finger" axis="0 -1 0"/>
                <geom class="finger"/>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
    <body name="cube" pos="0.42 -0.14 0.025" euler="0 0 0.4">
      <freejoint name="cube"/>
      <geom name="cube" type="box" size="0.025 0.025 0.025" mass="0.06" solref="0.01" rgba="0.93 0.5 0.16 1"/>
    </body>
    <body name="goal" mocap="true" pos="0.35 0.18 0.25">
      <geom size="0.035" contype="0" conaffinity="0" rgba="0.3 0.72 0.45 0.4"/>
    </body>
  </worldbody>
  <equality>
    <joint joint1="left_finger" joint2="right_finger" solref="0.01"/>
  </equality>
  <actuator>
    <position class="arm" name="turret" joint="turret"/>
    <position class="arm" name="shoulder" joint="shoulder"/>
    <position class="arm" name="elbow" joint="elbow"/>
    <position class="arm" name="wrist_pitch" joint="wrist_pitch"/>
    <position class="arm" name="wrist_roll" joint="wrist_roll"/>
    <position class="arm" name="wrist_yaw" joint="wrist_yaw"/>
    <position class="arm" name="gripper" joint="left_finger" kp="400" kv="10"/>
  </actuator>
  <keyframe>
    <key name="home" qpos="0 0.3 1.55 1.29 0 0 0.05 0.05 0.42 -0.14 0.025 0.98007 0 0 0.19867" ctrl="0 0.3 1.55 1.29 0 0 0.05"/>
  </keyframe>
</mujoco>
