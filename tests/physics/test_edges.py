"""Models at the edges of what MuJoCo takes: infinite ranges, no friction, no mass, stiff cones and callbacks."""

import ctypes

import mujoco
import pytest
import torch
from oracle import converged, draws, position, step_errors
from random_models import RandomModel, RandomRobot

from tsallis_vimpc import CompileError, MuJoCoSystem

FLOATS = [torch.float32, torch.float64]
SLIDER = """<mujoco><option {option}/><worldbody>{world}
  <body pos="0 0 .1"><joint name="x" type="slide" axis="{axis}" {joint}/>{more}<geom size=".1" mass="1"/></body>
</worldbody>{top}<actuator>{actuator}</actuator></mujoco>"""
PLAIN = dict.fromkeys(("option", "world", "joint", "more", "top"), "") | {
    "axis": "1 0 0",
    "actuator": '<motor joint="x"/>',
}


def slider(**parts):
    return SLIDER.format(**PLAIN | parts)


def difference(xml, controls, dtype=torch.float64, start=None):
    """The largest difference between the kernel and MuJoCo in anything that a cost sees."""
    model = converged(mujoco.MjModel.from_xml_string(xml))
    sensors = [model.sensor(k).name for k in range(model.nsensor)]
    exact = MuJoCoSystem(model, position, sensors=sensors, initial_state=start, dtype=dtype)
    batch = (exact.initial_state[None], controls.to(dtype), None, 0)
    ours, theirs = (each._observe(*batch)[0] for each in (exact.compile(), exact))
    return (ours - theirs).abs().max()


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("axis", "ends"), [("0 0 1", "0 1e10"), ("0 0 1", "0 inf"), ("0 0 -1", "-inf 0")])
def test_a_mass_rests_on_the_near_end_of_a_long_range(axis, ends, dtype):
    assert difference(slider(axis=axis, joint=f'range="{ends}"'), torch.zeros(1, 500, 1), dtype) < 1e-5


@pytest.mark.parametrize(("friction", "impratio", "push"), [(0, 1, 0.4), (1, 100, 10.0)])
def test_a_box_slides_as_in_mujoco_on_stiff_contacts_in_float32(friction, impratio, push):
    xml = f"""<mujoco><option impratio="{impratio}"/>
    <default><geom friction="{friction}" solimp=".99 .999 .001"/></default><worldbody>
      <geom type="plane" size="1 1 1"/>
      <body pos="0 0 .05"><freejoint name="box"/><geom type="box" size=".1 .1 .05" mass="1"/></body>
    </worldbody><actuator><motor joint="box" gear="1 .3 0 0 0 .02"/></actuator></mujoco>"""
    exact = MuJoCoSystem(converged(mujoco.MjModel.from_xml_string(xml)), position)
    controls = push * torch.linspace(0.5, 1.02, 8)[:, None, None].expand(8, 500, 1)
    states = exact.rollout_states(exact.initial_state, controls)[:, :-1].flatten(0, 1)
    # A sliding box hops, and two runs soon part. So we compare the accelerations in the same states.
    batch = states, controls.flatten(0, 1)[:, None]
    ours, theirs = (each.rollout_states(*batch)[:, 1, 7:10] / exact.dt for each in (exact.compile(), exact))
    assert states[:, 0].max() > 0.05 and (ours - theirs).abs().mean() < 1e-3


def test_the_inertia_of_a_body_without_mass_counts():
    more = '<joint name="turn"/><body><inertial pos="0 0 0" mass="0" diaginertia=".2 .2 .2"/></body>'
    assert difference(slider(more=more, actuator='<motor joint="turn"/>'), draws(2, 9, 1)) < 1e-12


@pytest.mark.parametrize("kind", ["ball", "free"])
def test_the_length_of_a_motor_on_a_ball_or_free_joint(kind):
    xml = f"""<mujoco><worldbody><body pos="1 0 0"><joint name="j" type="{kind}"/><geom size=".1"/></body></worldbody>
      <actuator><motor name="m" joint="j" gear="1 2 3 1 1 1"/></actuator>
      <sensor><actuatorpos name="length" actuator="m"/></sensor></mujoco>"""
    assert difference(xml, draws(2, 20, 1)) < 1e-12


def test_implicitfast_drops_the_coupling_of_a_point_masss_slides():
    top = '<tendon><fixed damping="50"><joint joint="x" coef="1"/><joint joint="y" coef=".5"/></fixed></tendon>'
    xml = slider(option='integrator="implicitfast"', more='<joint name="y" type="slide" axis="0 1 0"/>', top=top)
    assert difference(xml, draws(2, 9, 1)) < 1e-12


def test_a_servo_at_the_only_end_of_its_force_range_is_no_damper():
    xml = slider(option='integrator="implicitfast"', actuator='<velocity joint="x" kv="50" forcerange="-.1 inf"/>')
    assert difference(xml, draws(4, 9, 1)) < 1e-12


def test_euler_takes_negative_damping_explicitly():
    assert difference(slider(joint='damping="-20"'), draws(2, 9, 1)) < 1e-12


@pytest.mark.parametrize("name", ["passive", "control", "contactfilter"])
def test_a_callback_is_refused(name):
    system, install = MuJoCoSystem(slider(), position), getattr(mujoco, f"set_mjcb_{name}")
    earlier = system.compile()
    install(ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0))
    try:
        with pytest.raises(CompileError, match=f"mjcb_{name}"):
            system.compile()
        with pytest.raises(CompileError, match=f"mjcb_{name}"):
            earlier.rollout_costs([0, 0], torch.zeros(1, 1, 1))
    finally:
        install(None)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("kind", "seed"), [(RandomModel, 0), (RandomModel, 1), (RandomModel, 3), (RandomRobot, 6)])
def test_a_random_model_at_the_edges_steps_as_in_mujoco(kind, seed, dtype):
    errors = step_errors(kind(seed, edges=True).build(), steps=100, dtype=dtype)
    in_float32 = 1e-2 if kind is RandomRobot else 2e-3  # a robot's sensors also read the forces of single contacts
    assert errors.max() < (2e-4 if dtype == torch.float64 else in_float32)  # without friction, D is 1e11 times the mass
