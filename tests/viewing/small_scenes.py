"""Small systems with the features that the viewer has to cope with. Their colours tell their parts apart."""

import mujoco
import torch

from tsallis_vimpc import VIMPC, Cost, MuJoCoSystem, TorchSystem, add_motors
from tsallis_vimpc.tasks import Task

GREEN, MAGENTA, YELLOW = (0, 1, 0), (1, 0, 1), (1, 1, 0)

# The floor is a box below z = 0, the robot is away from the origin, and it has only collision shapes.
HAND = """<mujoco><asset>
<texture name="die" type="cube" builtin="flat" rgb1="1 0 1" rgb2="1 0 1" width="8"/><material name="die" texture="die"/>
</asset><worldbody>
<geom name="floor" type="box" size="10 10 1" pos="0 0 -1.25" rgba=".9 .9 .9 1"/>
<body name="palm" pos="2 1 -.05"><geom type="box" size=".08 .06 .01" rgba="0 1 0 1" group="3"/>
<body pos=".08 0 0"><joint name="finger" axis="0 1 0"/>
<geom type="capsule" fromto=".02 0 0 .1 0 0" size=".01" rgba="0 1 0 1" group="3"/></body></body>
<body name="cube" pos="2 1 -.01"><freejoint/><geom type="box" size=".03 .03 .03" material="die"/></body>
<body name="target" mocap="true" pos="2.05 1.2 0"/>
</worldbody><actuator><motor joint="finger"/></actuator></mujoco>"""

WALKER = """<mujoco><asset>
<texture name="tiles" type="2d" builtin="checker" rgb1="1 1 0" rgb2="1 1 1" width="8" height="8"/>
<material name="tiles" texture="tiles" texuniform="true" texrepeat="3 3"/></asset>
<worldbody><geom type="plane" size="0 0 1" material="tiles"/>
<body pos="0 0 1"><joint type="slide" axis="0 0 1"/><joint name="x" type="slide" axis="1 0 0"/><joint axis="0 1 0"/>
<geom type="capsule" size=".15 .7" rgba="0 1 0 1"/></body></worldbody>
<actuator><motor joint="x"/></actuator></mujoco>"""

SLED = """<mujoco><option timestep=".02"/><worldbody><geom type="plane" size="0 0 1" contype="0" conaffinity="0"/>
<body name="marker" mocap="true" pos="0 2 0"><geom size=".1" contype="0" conaffinity="0"/></body>
<body name="sled" pos="0 0 .1"><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/><joint/>
<geom type="box" size=".2 .1 .1" mass="2" rgba="0 1 0 1"/></body></worldbody></mujoco>"""


def puck(goal):
    return TorchSystem(
        lambda x, u: x + 0.2 * u, lambda x, u: (x - goal).norm(dim=1), 2, 2, control_min=-2, control_max=2
    )


def idle(xml):
    """A tiny controller on the model `xml`."""
    system = MuJoCoSystem(mujoco.MjModel.from_xml_string(xml), lambda x, u: u[:, 0] ** 2)
    return VIMPC(system, samples=8, horizon=3, warmup=0)


class Sled(Task):
    """A box that slides on the floor to a goal. With `tumbles`, the goal is an orientation alone."""

    def __init__(self, model=None, tumbles=False):
        cost = Cost(distance=(2.0, self.distance), effort=(0.01, lambda x, u: u.square().sum(1)))
        super().__init__(add_motors(model or SLED, limit=5), cost, period=0.04, body="sled")
        self.add_command("margin", 0.0, low=0, high=1)
        if tumbles:
            self.add_command("goal_orientation", (1, 0, 0, 0), -1, 1, "wxyz")
        else:
            self.add_command("goal", (1.0, 0.5), -2, 2, "xy")
            self.add_command("goal_heading", 0.0, -3.2, 3.2)

    def distance(self, x, u):
        return (x[:, :2] - getattr(self, "goal", torch.zeros(2))).norm(dim=1) + self.margin

    def controller(self, **settings):
        """Uncompiled, which is quicker for a few steps."""
        return VIMPC(self.for_planning(), **{"samples": 16, "horizon": 8, "warmup": 0} | settings)
