<!-- A quadruped of 11 kg, with three position servos in each leg. Its parts touch the floor, and not each other. -->
<mujoco model="quadruped">
  <compiler angle="radian"/>
  <option timestep=".005" integrator="implicitfast"/>
  <statistic center="0 0 .2" extent="1"/>
  <visual>
    <global azimuth="135" elevation="-18"/>
    <map shadowclip="2"/>
    <headlight ambient=".45 .45 .45" diffuse=".4 .4 .4" specular="0 0 0"/>
  </visual>
  <asset>
    <texture type="skybox" builtin="gradient" rgb1=".78 .86 .95" rgb2="1 1 1" width="32" height="192"/>
    <texture name="tiles" type="2d" builtin="checker" rgb1=".86 .87 .89" rgb2=".78 .8 .83" width="128" height="128"/>
    <material name="floor" texture="tiles" texuniform="true" texrepeat="2 2"/>
    <material name="shell" rgba=".96 .55 .16 1"/>
    <material name="pale" rgba=".94 .94 .92 1"/>
    <material name="dark" rgba=".17 .2 .25 1"/>
    <material name="lamp" rgba=".3 .8 1 1" emission=".6"/>
  </asset>
  <default>
    <joint axis="0 1 0" armature=".01" damping="1.5"/>
    <geom type="capsule" contype="1" conaffinity="0"/>
    <position kp="60" forcerange="-30 30" inheritrange="1"/>
    <default class="roll"><joint axis="1 0 0" range="-.8 .8"/></default>
    <default class="pitch"><joint range="-.8 2.4"/></default>
    <default class="knee"><joint range="-2.6 -.5"/></default>
    <default class="trim"><geom contype="0" mass="0"/></default>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 .1" material="floor" contype="1" conaffinity="1"/>
    <body name="trunk" pos="0 0 .43">
      <freejoint name="trunk"/>
      <light type="directional" mode="trackcom" pos="-.6 -.4 2" dir=".3 .2 -1" diffuse=".45 .45 .45"/>
      <geom type="box" size=".17 .06 .04" mass="5" material="dark"/>
      <geom class="trim" fromto="-.17 .03 .02 .17 .03 .02" size=".052" material="shell"/>
      <geom class="trim" fromto="-.17 -.03 .02 .17 -.03 .02" size=".052" material="shell"/>
      <geom class="trim" type="box" pos="0 0 .062" size=".15 .032 .012" material="pale"/>
      <geom fromto=".25 -.025 .05 .25 .025 .05" size=".048" mass=".4" material="pale"/>
      <geom class="trim" fromto=".272 -.026 .055 .272 .026 .055" size=".032" material="dark"/>
      <geom class="trim" type="sphere" pos=".297 .022 .058" size=".011" material="lamp"/>
      <geom class="trim" type="sphere" pos=".297 -.022 .058" size=".011" material="lamp"/>
      <body name="front_left_hip" pos=".18 .06 0">
        <joint name="front_left_roll" class="roll"/>
        <geom type="sphere" size=".042" mass=".5" material="dark"/>
        <body name="front_left_thigh" pos="0 .06 0">
          <joint name="front_left_pitch" class="pitch"/>
          <geom class="trim" type="cylinder" size=".042 .026" zaxis="0 1 0" material="dark"/>
          <geom fromto="0 0 0 0 0 -.2" size=".023" mass=".7" material="pale"/>
          <body name="front_left_shin" pos="0 0 -.2">
            <joint name="front_left_knee" class="knee"/>
            <geom class="trim" type="cylinder" size=".025 .026" zaxis="0 1 0" material="shell"/>
            <geom fromto="0 0 0 0 0 -.18" size=".012" mass=".15" material="dark"/>
            <geom name="front_left_foot" type="sphere" pos="0 0 -.2" size=".022" mass=".05" material="shell"/>
          </body>
        </body>
      </body>
      <body name="front_right_hip" pos=".18 -.06 0">
        <joint name="front_right_roll" class="roll"/>
        <geom type="sphere" size=".042" mass=".5" material="dark"/>
        <body name="front_right_thigh" pos="0 -.06 0">
          <joint name="front_right_pitch" class="pitch"/>
          <geom class="trim" type="cylinder" size=".042 .026" zaxis="0 1 0" material="dark"/>
          <geom fromto="0 0 0 0 0 -.2" size=".023" mass=".7" material="pale"/>
          <body name="front_right_shin" pos="0 0 -.2">
            <joint name="front_right_knee" class="knee"/>
            <geom class="trim" type="cylinder" size=".025 .026" zaxis="0 1 0" material="shell"/>
            <geom fromto="0 0 0 0 0 -.18" size=".012" mass=".15" material="dark"/>
            <geom name="front_right_foot" type="sphere" pos="0 0 -.2" size=".022" mass=".05" material="shell"/>
          </body>
        </body>
      </body>
      <body name="rear_left_hip" pos="-.18 .06 0">
        <joint name="rear_left_roll" class="roll"/>
        <geom type="sphere" size=".042" mass=".5" material="dark"/>
        <body name="rear_left_thigh" pos="0 .06 0">
          <joint name="rear_left_pitch" class="pitch"/>
          <geom class="trim" type="cylinder" size=".042 .026" zaxis="0 1 0" material="dark"/>
          <geom fromto="0 0 0 0 0 -.2" size=".023" mass=".7" material="pale"/>
          <body name="rear_left_shin" pos="0 0 -.2">
            <joint name="rear_left_knee" class="knee"/>
            <geom class="trim" type="cylinder" size=".025 .026" zaxis="0 1 0" material="shell"/>
            <geom fromto="0 0 0 0 0 -.18" size=".012" mass=".15" material="dark"/>
            <geom name="rear_left_foot" type="sphere" pos="0 0 -.2" size=".022" mass=".05" material="shell"/>
          </body>
        </body>
      </body>
      <body name="rear_right_hip" pos="-.18 -.06 0">
        <joint name="rear_right_roll" class="roll"/>
        <geom type="sphere" size=".042" mass=".5" material="dark"/>
        <body name="rear_right_thigh" pos="0 -.06 0">
          <joint name="rear_right_pitch" class="pitch"/>
          <geom class="trim" type="cylinder" size=".042 .026" zaxis="0 1 0" material="dark"/>
          <geom fromto="0 0 0 0 0 -.2" size=".023" mass=".7" material="pale"/>
          <body name="rear_right_shin" pos="0 0 -.2">
            <joint name="rear_right_knee" class="knee"/>
            <geom class="trim" type="cylinder" size=".025 .026" zaxis="0 1 0" material="shell"/>
            <geom fromto="0 0 0 0 0 -.18" size=".012" mass=".15" material="dark"/>
            <geom name="rear_right_foot" type="sphere" pos="0 0 -.2" size=".022" mass=".05" material="shell"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position name="front_left_roll" joint="front_left_roll"/>
    <position name="front_left_pitch" joint="front_left_pitch"/>
    <position name="front_left_knee" joint="front_left_knee"/>
    <position name="front_right_roll" joint="front_right_roll"/>
    <position name="front_right_pitch" joint="front_right_pitch"/>
    <position name="front_right_knee" joint="front_right_knee"/>
    <position name="rear_left_roll" joint="rear_left_roll"/>
    <position name="rear_left_pitch" joint="rear_left_pitch"/>
    <position name="rear_left_knee" joint="rear_left_knee"/>
    <position name="rear_right_roll" joint="rear_right_roll"/>
    <position name="rear_right_pitch" joint="rear_right_pitch"/>
    <position name="rear_right_knee" joint="rear_right_knee"/>
  </actuator>
  <keyframe>
    <key name="home" qpos="0 0 .3 1 0 0 0  0 .8 -1.6  0 .8 -1.6  0 .8 -1.6  0 .8 -1.6" ctrl="0 .8 -1.6  0 .8 -1.6  0 .8 -1.6  0 .8 -1.6"/>
  </keyframe>
</mujoco>
