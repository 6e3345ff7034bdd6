"""Every shape, cone, equality, transmission and sensor, with MuJoCo as the oracle."""

import itertools

import mujoco
import numpy as np
import pytest
import torch
from oracle import converged, draws, position, step_errors
from random_models import RandomRobot
from scipy.stats import spearmanr

from tsallis_vimpc import MuJoCoSystem
from tsallis_vimpc.engines.mujoco.system import DivergenceWarning, SolverWarning
from tsallis_vimpc.physics.collision import contacts

SOLIDS = ("sphere", "capsule", "ellipsoid", "cylinder", "box", "mesh")
PEBBLE = np.random.default_rng(0).normal(size=(300, 3))
PEBBLE *= [0.12, 0.09, 0.07] / np.linalg.norm(PEBBLE, axis=1, keepdims=True)
ASSETS = f"""<asset><mesh name="pebble" vertex="{" ".join(map(str, PEBBLE.ravel()))}"/>
  <hfield name="hills" nrow="3" ncol="4" size=".5 .4 .1 .1" elevation="0 1 0 .3 .5 .2 1 0 .1 .9 0 .6"/></asset>"""


def solid(kind, more=""):
    shape = 'mesh="pebble"' if kind == "mesh" else 'size=".07 .1 .12"'
    return f'<geom type="{kind}" {shape} {more}/>'


def heap(options="", ground='<geom type="plane" size="1 1 1"/>', more=""):
    """Two free bodies of each shape."""
    bodies = "".join(f'<body><freejoint name="j{k}"/>{solid(kind, more)}</body>' for k, kind in enumerate(SOLIDS * 2))
    motor = '<actuator><motor joint="j0"/></actuator>'
    return f"<mujoco>{options}{ASSETS}<worldbody>{ground}{bodies}</worldbody>{motor}</mujoco>"


def scattered(count, spread):
    """States of the heap, with its bodies in random poses."""
    poses = draws(count, 12, 7) * torch.tensor([spread, spread, 0.1, 1, 1, 1, 1]) + 0.15 * torch.eye(7)[2]
    return torch.cat([poses.flatten(1), 0.3 * draws(count, 72)], 1)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_robot_steps_and_senses_as_in_mujoco(seed):
    assert step_errors(RandomRobot(seed).build(), steps=50).max() < 1e-6


@pytest.mark.parametrize("seed", [0, 2, 8])
def test_a_random_robot_of_any_shapes_steps_and_senses_as_in_mujoco(seed):
    assert step_errors(RandomRobot(seed, solids=True).build(), steps=25, ties_aside=True).max() < 1e-4


@pytest.mark.parametrize(
    ("ground", "margin"), [('type="plane" size="1 1 1"', 0.01), ('type="hfield" hfield="hills"', 0)]
)
def test_culling_loses_no_contact_of_any_two_shapes(ground, margin):
    text = heap('<option ccd_tolerance="1e-10"/>', f"<geom {ground}/>", f'margin="{margin}"')
    counter = '<sensor><contact name="count" data="found dist" reduce="mindist"/></sensor></mujoco>'
    exact = MuJoCoSystem(text.replace("</mujoco>", counter), position, sensors=["count"], dtype=torch.float64)
    states, data, met = scattered(320, 0.35), mujoco.MjData(exact.model), set()
    for state in states:
        data.qpos = state[:84]
        mujoco.mj_fwdPosition(exact.model, data)
        met |= {tuple(sorted(kinds)) for kinds in exact.model.geom_type[data.contact.geom].tolist()}
    assert len(met) == 6 + len(list(itertools.combinations_with_replacement(SOLIDS, 2)))
    batch = states, torch.zeros(320, 1, 1, dtype=torch.float64), None, 0
    fast = exact.compile(passes=100)
    ours, theirs = (each._observe(*batch)[0][:, 0, -2:] for each in (fast, exact))
    assert fast.overflowed == 0 and (ours[:, 1] - theirs[:, 1]).abs().max() < 1e-6
    assert (ours[:, 0] != theirs[:, 0]).sum() <= 3  # a tie may change how many points a collider gives


def test_neither_neighbours_nor_earlier_calls_nor_threads_change_a_heaps_result():
    system = MuJoCoSystem(heap('<option cone="elliptic"/>'), position).compile(passes=100)
    states, controls = scattered(40, 0.3).float(), torch.zeros(40, 6, 1)
    expected = system.rollout_states(states, controls)
    assert torch.equal(system.rollout_states(states.flip(0)[:21], controls[:21]), expected.flip(0)[:21])
    system.threads = 2
    assert torch.equal(system.rollout_states(states, controls), expected) and system.overflowed == 0


def test_a_diverged_sample_never_reaches_mujocos_colliders():
    system = MuJoCoSystem(heap('<option cone="elliptic"/>'), position).compile(passes=100)
    controls = torch.tensor([0.0, 1e38, 1e20])[:, None, None].expand(3, 6, 1)
    with pytest.warns(DivergenceWarning):
        costs = system.rollout_costs(scattered(1, 0.1)[0].float(), controls)
    assert costs.isfinite().tolist() == [True, False, False]


def test_a_full_list_of_contacts_is_counted(monkeypatch, tmp_path):
    monkeypatch.setenv("TSALLIS_VIMPC_CACHE", str(tmp_path))
    monkeypatch.setattr(contacts, "MOST_LISTED", 3)
    box = f'<geom type="plane" size="1 1 1"/><body pos="0 0 .11"><freejoint name="j"/>{solid("box")}</body>'
    text = f'<mujoco><worldbody>{box}</worldbody><actuator><motor joint="j"/></actuator></mujoco>'
    system = MuJoCoSystem(text, position).compile()
    starts = system.initial_state + torch.tensor([[0.0], [1.0]]) * torch.eye(13)[2]  # on the floor, and in the air
    with pytest.warns(SolverWarning, match="1 of 2 rollouts lost a contact"):
        assert system.rollout_states(starts, torch.zeros(2, 1, 1)).isfinite().all()


def test_a_model_with_little_memory_compiles():
    exact = MuJoCoSystem(heap('<size memory="20K"/>'), position, dtype=torch.float64)
    state = exact.initial_state.clone()
    state[:84].view(12, 7)[:, :3] = torch.tensor(
        [[k, 0, 0.5 * (k != 3)] for k in range(12)]
    )  # only the cylinder is down
    ours, theirs = (each.rollout_states(state, torch.zeros(1, 2, 1)) for each in (exact.compile(), exact))
    assert (ours - theirs).abs().max() < 1e-6 and theirs[0, -1, 84 + 6 * 3 + 2] > 0


GRIPPER = """<mujoco><option cone="{cone}" impratio="{impratio}" integrator="implicitfast"/>
<default><geom condim="{condim}" friction="1 .01 .003"/><joint type="slide" damping="5" frictionloss=".2"/></default>
<worldbody><geom type="plane" size="1 1 1"/>
  <body pos="0 0 .04"><joint name="lift"/><inertial pos="0 0 0" mass=".5" diaginertia=".01 .01 .01"/>
    <body pos="-.03 0 0"><joint name="left" axis="1 0 0"/><geom type="box" size=".005 .015 .015"/></body>
    <body pos=".03 0 0"><joint name="right" axis="-1 0 0"/><geom type="box" size=".005 .015 .015"/></body></body>
  <body pos="0 .004 .035"><freejoint/><geom type="cylinder" size=".024 .035"/></body>
</worldbody><equality><joint joint1="left" joint2="right"/></equality>
<actuator><position joint="lift" kp="300" ctrlrange="0 .2"/><motor joint="left" ctrlrange="0 9"/></actuator></mujoco>"""


@pytest.mark.parametrize(
    ("cone", "impratio", "condim"), [("elliptic", 100, 6), ("elliptic", 1, 4), ("pyramidal", 10, 4)]
)
def test_a_gripper_lifts_a_can_in_float32_as_in_mujoco(cone, impratio, condim):
    model = converged(mujoco.MjModel.from_xml_string(GRIPPER.format(cone=cone, impratio=impratio, condim=condim)))
    exact = MuJoCoSystem(model, lambda x, u: -x[:, 5], substeps=10)
    controls = torch.tensor([0.05, 4.0]) * (1 + 0.5 * draws(48, 4, 2).float()).repeat_interleave(5, 1)
    controls[:, :3, 0] = 0.02
    fast = exact.compile()
    ours, theirs = (each.rollout_states(exact.initial_state, controls)[:, -1, 5] for each in (fast, exact))
    assert theirs.max() > 0.05 and (ours - theirs).abs().median() < 2e-5 and spearmanr(ours, theirs).statistic > 0.99
    assert fast.unconverged == 0


def test_a_geom_is_read_by_its_name():
    text = """<mujoco><worldbody><body name="arm"><joint name="j"/><geom name="hand" size=".1" pos=".5 0 0"/>
      <site name="elbow" pos=".2 0 0"/></body></worldbody><actuator><motor joint="j"/></actuator></mujoco>"""
    exact = MuJoCoSystem(text, lambda x, u: x[:, 3], sensors=["hand", "elbow"], initial_state=[0.3, 0])
    assert exact.observe([0.3, 0])[2:].tolist() == pytest.approx(
        [r * f(0.3) for r in (0.5, 0.2) for f in (np.cos, np.sin, lambda _: 0)]
    )
    torch.testing.assert_close(*(each.rollout_costs([0.3, 1], draws(3, 4, 1)) for each in (exact.compile(), exact)))
