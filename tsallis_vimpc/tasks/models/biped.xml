<!-- A humanoid of 17 kg, with five position servos in each leg and one in each arm. Its parts touch the floor only. -->
<mujoco model="biped">
  <compiler angle="radian"/>
  <option timestep=".005" integrator="implicitfast"/>
  <statistic center="0 0 .55" extent="1.5"/>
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
    <joint axis="0 1 0" armature=".05" damping="6"/>
    <geom type="capsule" contype="1" conaffinity="0"/>
    <position kp="200" forcerange="-60 60" inheritrange="1"/>
    <default class="shoulder"><joint range="-2 2"/></default>
    <default class="roll"><joint axis="1 0 0" range="-.6 .6"/></default>
    <default class="hip"><joint range="-1.8 .8"/></default>
    <default class="knee"><joint range="0 2.2"/></default>
    <default class="ankle"><joint range="-1 .8"/></default>
    <default class="trim"><geom contype="0" mass="0"/></default>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 .1" material="floor" contype="1" conaffinity="1"/>
    <body name="trunk" pos="0 0 .61">
      <freejoint name="trunk"/>
      <light type="directional" mode="trackcom" pos="-.6 -.4 2" dir=".3 .2 -1" diffuse=".45 .45 .45"/>
      <geom fromto="0 -.04 .01 0 .04 .01" size=".062" mass="2.5" material="dark"/>
      <geom class="trim" fromto="0 0 .04 0 0 .36" size=".035" material="dark"/>
      <geom fromto="0 .04 .14 0 .05 .24" size=".075" mass="2.5" material="shell"/>
      <geom fromto="0 -.04 .14 0 -.05 .24" size=".075" mass="2.5" material="shell"/>
      <geom class="trim" type="cylinder" pos=".055 0 .22" size=".028 .022" zaxis="1 0 0" material="pale"/>
      <geom fromto=".005 -.015 .41 .005 .015 .41" size=".072" mass="1" material="pale"/>
      <geom class="trim" fromto=".042 -.026 .415 .042 .026 .415" size=".042" material="dark"/>
      <geom class="trim" type="sphere" pos=".076 .025 .42" size=".012" material="lamp"/>
      <geom class="trim" type="sphere" pos=".076 -.025 .42" size=".012" material="lamp"/>
      <body name="left_arm" pos="0 .155 .27">
        <joint name="left_shoulder" class="shoulder"/>
        <geom class="trim" type="sphere" size=".045" material="dark"/>
        <geom fromto="0 0 0 -.02 .03 -.17" size=".029" mass=".5" material="pale"/>
        <geom class="trim" type="sphere" pos="-.02 .03 -.17" size=".033" material="dark"/>
        <geom fromto="-.02 .03 -.17 .06 .035 -.29" size=".024" mass=".4" material="pale"/>
        <geom class="trim" type="sphere" pos=".07 .035 -.305" size=".033" material="shell"/>
      </body>
      <body name="left_thigh" pos="0 .085 -.04">
        <joint name="left_hip_roll" class="roll"/>
        <joint name="left_hip_pitch" class="hip"/>
        <geom class="trim" type="sphere" size=".052" material="dark"/>
        <geom fromto="0 0 -.03 0 0 -.24" size=".043" mass="1.8" material="pale"/>
        <body name="left_shin" pos="0 0 -.26">
          <joint name="left_knee" class="knee"/>
          <geom class="trim" type="cylinder" size=".044 .044" zaxis="0 1 0" material="dark"/>
          <geom fromto="0 0 -.02 0 0 -.22" size=".034" mass="1" material="pale"/>
          <body name="left_foot" pos="0 0 -.26">
            <joint name="left_ankle_pitch" class="ankle"/>
            <joint name="left_ankle_roll" class="roll"/>
            <geom class="trim" type="sphere" size=".032" material="dark"/>
            <geom fromto="-.05 .022 -.03 .09 .022 -.03" size=".02" mass=".2" material="shell"/>
            <geom fromto="-.05 -.022 -.03 .09 -.022 -.03" size=".02" mass=".2" material="shell"/>
          </body>
        </body>
      </body>
      <body name="right_arm" pos="0 -.155 .27">
        <joint name="right_shoulder" class="shoulder"/>
        <geom class="trim" type="sphere" size=".045" material="dark"/>
        <geom fromto="0 0 0 -.02 -.03 -.17" size=".029" mass=".5" material="pale"/>
        <geom class="trim" type="sphere" pos="-.02 -.03 -.17" size=".033" material="dark"/>
        <geom fromto="-.02 -.03 -.17 .06 -.035 -.29" size=".024" mass=".4" material="pale"/>
        <geom class="trim" type="sphere" pos=".07 -.035 -.305" size=".033" material="shell"/>
      </body>
      <body name="right_thigh" pos="0 -.085 -.04">
        <joint name="right_hip_roll" class="roll"/>
        <joint name="right_hip_pitch" class="hip"/>
        <geom class="trim" type="sphere" size=".052" material="dark"/>
        <geom fromto="0 0 -.03 0 0 -.24" size=".043" mass="1.8" material="pale"/>
        <body name="right_shin" pos="0 0 -.26">
          <joint name="right_knee" class="knee"/>
          <geom class="trim" type="cylinder" size=".044 .044" zaxis="0 1 0" material="dark"/>
          <geom fromto="0 0 -.02 0 0 -.22" size=".034" mass="1" material="pale"/>
          <body name="right_foot" pos="0 0 -.26">
            <joint name="right_ankle_pitch" class="ankle"/>
            <joint name="right_ankle_roll" class="roll"/>
            <geom class="trim" type="sphere" size=".032" material="dark"/>
            <geom fromto="-.05 .022 -.03 .09 .022 -.03" size=".02" mass=".2" material="shell"/>
            <geom fromto="-.05 -.022 -.03 .09 -.022 -.03" size=".02" mass=".2" material="shell"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position name="left_shoulder" joint="left_shoulder"/>
    <position name="left_hip_roll" joint="left_hip_roll"/>
    <position name="left_hip_pitch" joint="left_hip_pitch"/>
    <position name="left_knee" joint="left_knee"/>
    <position name="left_ankle_pitch" joint="left_ankle_pitch"/>
    <position name="left_ankle_roll" joint="left_ankle_roll"/>
    <position name="right_shoulder" joint="right_shoulder"/>
    <position name="right_hip_roll" joint="right_hip_roll"/>
    <position name="right_hip_pitch" joint="right_hip_pitch"/>
    <position name="right_knee" joint="right_knee"/>
    <position name="right_ankle_pitch" joint="right_ankle_pitch"/>
    <position name="right_ankle_roll" joint="right_ankle_roll"/>
  </actuator>
  <keyframe>
    <key name="stand" qpos="0 0 .586 1 0 0 0  0 0 -.35 .6 -.25 0  0 0 -.35 .6 -.25 0" ctrl="0 0 -.35 .6 -.25 0  0 0 -.35 .6 -.25 0"/>
  </keyframe>
</mujoco>
