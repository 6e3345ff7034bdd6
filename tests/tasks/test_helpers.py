"""The helpers for a cost agree with SciPy and compile, and servos do what their formula says."""

import mujoco
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from tsallis_vimpc import TorchSystem, add_servos, tasks

ARM = """<mujoco><worldbody><body>
<joint name="a" axis="0 1 0" range="-60 30"/><geom pos=".5 0 0" size=".05" mass="1"/><site name="s"/>
<body><joint name="b" type="slide"/><geom size=".05"/></body></body></worldbody>
<actuator><motor site="s" gear="0 0 1 0 0 0"/>
<motor joint="a" gear="-20" ctrlrange="-1 .5"/><motor joint="b"/></actuator>
<keyframe><key name="home" qpos=".2 .3" ctrl="7 0 0"/></keyframe></mujoco>"""


def all_helpers(x):
    first, second, vector = x[:, :4], x[:, 4:8], x[:, 8:]
    measures = tasks.tilt(first), tasks.heading(first), tasks.angle_between(first, second), tasks.wrapped(9 * x[:, 8])
    turned = tasks.compose(tasks.from_rotation_vector(vector), first)
    vectors = (
        tasks.in_body_frame(first, vector),
        tasks.in_world_frame(first, vector),
        tasks.rotation_matrix(turned)[:, 0],
    )
    feet = tasks.swing_height(tasks.gait_phase(x[:, 8], 2.0, torch.tensor([0.0, 0.5], dtype=x.dtype)), 0.6)
    return torch.cat([torch.stack(measures, 1), *vectors, feet], 1)


def test_the_helpers_agree_with_scipy_also_in_a_kernel():
    x = torch.randn(200, 11, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    first, second = (Rotation.from_quat(x[:, k : k + 4].numpy(), scalar_first=True) for k in (0, 4))
    vector = x[:, 8:].numpy().copy()
    phases = (2 * vector[:, :1] + [0, 0.5]) % 1
    expected = np.column_stack(
        [
            np.arccos(first.apply([0, 0, 1])[:, 2]),
            first.as_euler("ZYX")[:, 0],
            (first.inv() * second).magnitude(),
            np.angle(np.exp(9j * vector[:, 0])),
            first.inv().apply(vector),
            first.apply(vector),
            (Rotation.from_rotvec(vector) * first).as_matrix()[:, 0],
            np.where(phases > 0.6, np.sin(np.pi * (phases - 0.6) / 0.4), 0),
        ]
    )
    np.testing.assert_allclose(all_helpers(x), expected, atol=1e-9)
    system = TorchSystem(lambda x, u: all_helpers(x[:, :11]), lambda x, u: u[:, 0], 15, 1, initial_state=[0.3] * 15)
    states = system.compile().rollout_states(torch.cat([x, x[:, :4]], 1), torch.zeros(200, 1, 1))
    np.testing.assert_allclose(states[:, 1], expected, atol=2e-4)


def test_a_servo_keeps_its_motors_limits_and_holds_the_keyframe():
    model = add_servos(ARM, stiffness=[30, 40], damping=2).compile()
    data = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, data, 0)
    np.testing.assert_allclose(data.ctrl, [7, 0.2, 0.3])
    np.testing.assert_allclose(model.actuator_ctrlrange[1], np.radians([-60, 30]))
    for control, torque in ((0.3, 30 * 0.1 - 2 * 0.5), (-1.0, -10)):  # the motor gave from -10 to 20
        data.ctrl, data.qvel = [0, control, 5.3], [0.5, 1.0]
        mujoco.mj_forward(model, data)
        np.testing.assert_allclose(data.qfrc_actuator, [torque, 40 * 5 - 2])


def test_servos_refuse_bad_gains_and_a_model_that_has_them():
    with pytest.raises(ValueError, match=r"stiffness must be above 0, and one number or one per motor \(2\)"):
        add_servos(ARM, [1, 2, 3], 1)
    with pytest.raises(ValueError, match="servos already"):
        add_servos(add_servos(ARM, 1, 1), 1, 1)
    with pytest.raises(TypeError, match="got MjModel"):
        add_servos(mujoco.MjModel.from_xml_string(ARM), 1, 1)
