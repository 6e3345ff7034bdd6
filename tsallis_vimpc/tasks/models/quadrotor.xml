<!-- A quadrotor of 0.9 kg. Each control is the thrust of one rotor in newtons, whose drag also turns the body. -->
<mujoco model="quadrotor">
  <option timestep=".01" density="1.2"/>
  <statistic center="0 0 .6" extent="1.5"/>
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
    <geom type="capsule" contype="1" conaffinity="0"/>
    <site size=".006" rgba=".94 .94 .92 1"/>
    <motor ctrlrange="0 6"/>
    <default class="trim"><geom contype="0" mass="0"/></default>
    <default class="rotor"><geom type="cylinder" size=".085 .0015" contype="0" mass="0"/></default>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 .1" material="floor" contype="1" conaffinity="1"/>
    <body name="trunk" pos="0 0 .065">
      <freejoint name="trunk"/>
      <light type="directional" mode="trackcom" pos="-.6 -.4 2" dir=".3 .2 -1" diffuse=".45 .45 .45"/>
      <geom fromto="-.04 0 0 .04 0 0" size=".034" mass=".5" material="pale"/>
      <geom class="trim" type="ellipsoid" pos="0 0 .014" size=".075 .046 .03" material="shell"/>
      <geom class="trim" type="sphere" pos=".066 0 -.006" size=".016" material="dark"/>
      <geom class="trim" type="sphere" pos=".076 0 -.006" size=".009" material="lamp"/>
      <geom fromto="0 0 0 .13 .13 0" size=".009" mass=".03" material="dark"/>
      <geom type="sphere" pos=".13 .13 .005" size=".018" mass=".06" material="dark"/>
      <geom fromto=".05 .05 0 .08 .08 -.06" size=".005" mass=".01" material="dark"/>
      <geom class="rotor" pos=".13 .13 .026" rgba=".96 .55 .16 .55"/>
      <site name="front_left" pos=".13 .13 .026"/>
      <geom fromto="0 0 0 .13 -.13 0" size=".009" mass=".03" material="dark"/>
      <geom type="sphere" pos=".13 -.13 .005" size=".018" mass=".06" material="dark"/>
      <geom fromto=".05 -.05 0 .08 -.08 -.06" size=".005" mass=".01" material="dark"/>
      <geom class="rotor" pos=".13 -.13 .026" rgba=".96 .55 .16 .55"/>
      <site name="front_right" pos=".13 -.13 .026"/>
      <geom fromto="0 0 0 -.13 .13 0" size=".009" mass=".03" material="dark"/>
      <geom type="sphere" pos="-.13 .13 .005" size=".018" mass=".06" material="dark"/>
      <geom fromto="-.05 .05 0 -.08 .08 -.06" size=".005" mass=".01" material="dark"/>
      <geom class="rotor" pos="-.13 .13 .026" rgba=".4 .46 .55 .45"/>
      <site name="rear_left" pos="-.13 .13 .026"/>
      <geom fromto="0 0 0 -.13 -.13 0" size=".009" mass=".03" material="dark"/>
      <geom type="sphere" pos="-.13 -.13 .005" size=".018" mass=".06" material="dark"/>
      <geom fromto="-.05 -.05 0 -.08 -.08 -.06" size=".005" mass=".01" material="dark"/>
      <geom class="rotor" pos="-.13 -.13 .026" rgba=".4 .46 .55 .45"/>
      <site name="rear_right" pos="-.13 -.13 .026"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="front_left" site="front_left" gear="0 0 1 0 0 .02"/>
    <motor name="front_right" site="front_right" gear="0 0 1 0 0 -.02"/>
    <motor name="rear_left" site="rear_left" gear="0 0 1 0 0 -.02"/>
    <motor name="rear_right" site="rear_right" gear="0 0 1 0 0 .02"/>
  </actuator>
</mujoco>
