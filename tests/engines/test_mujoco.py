"""MuJoCoSystem against plain MuJoCo loops, and on bad input."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import mujoco
import numpy as np
import pytest
import torch

from tsallis_vimpc import VIMPC, MuJoCoSystem, RolloutsFailed
from tsallis_vimpc.engines.mujoco.system import DivergenceWarning
from tsallis_vimpc.systems import Humanoid

CART = """<mujoco><option timestep="0.01" integrator="{}"/><worldbody>
  <body><joint name="x" type="slide" axis="1 0 0" range="-.01 .01"/><geom size=".1" mass="1"/>
    <body><joint name="pole" axis="0 1 0"/><geom size=".03" pos=".1 0 .4" mass=".2"/>
      <site name="tip" pos="0 0 .4"/></body>
  </body></worldbody>
  <actuator><motor joint="x" ctrlrange="-3 5"/><general joint="pole" dyntype="filter" dynprm=".05"/></actuator>
  <sensor><clock name="clock"/><framepos name="tip" objtype="site" objname="tip"/>
    <jointvel name="rate" joint="pole"/></sensor>
</mujoco>"""
PLAIN = CART.format("Euler")
RAIL = """<mujoco><option timestep="0.01"/><worldbody>
  <body><joint name="x" type="slide" axis="1 0 0" stiffness="{}"/><geom size=".1" mass="1"/></body>
</worldbody><actuator><motor joint="x"/></actuator></mujoco>"""


def distance(x, u):
    return x[:, 0].abs()


def draws(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("integrator", ["Euler", "RK4", "implicitfast"])
def test_states_sensors_time_and_costs_match_a_plain_loop(integrator):
    def running(x, u, t):
        return x.sum(1) * t + u.square().sum(1)

    def terminal(x, t):
        return x.square().sum(1) + t

    model = mujoco.MjModel.from_xml_string(CART.format(integrator))
    options = {"substeps": 3, "sensors": ["rate", "tip", "clock"], "time_varying": True, "dtype": torch.float64}
    system = MuJoCoSystem(model, running, terminal, **options)
    start, controls, noise = np.array([0, 0.2, 0.1, -1, 0.3]), 3 * draws(4, 6, 2), draws(1, 6, 2)
    costs, states = [], []
    for plan in controls:
        data, total = mujoco.MjData(model), 0.0
        data.qpos, data.qvel, data.act, data.time = start[:2], start[2:4], start[4:], 7 * 0.03
        for t in range(7):
            mujoco.mj_forward(model, data)
            x = np.concatenate([data.qpos, data.qvel, data.act, data.sensordata[[4, 1, 2, 3, 0]]])
            if t < 6:
                total += x.sum() * (7 + t) + plan[t].square().sum().item()
                data.ctrl = plan[t] + noise[0, t]
                mujoco.mj_step(model, data, 3)
        costs.append(total + np.square(x).sum() + 13)
        states.append(x[:5])
    np.testing.assert_allclose(system.rollout_costs(start, controls, noise=noise, time=7), costs, rtol=1e-7)
    paths, running_costs = system.simulate(torch.tensor(start)[None], controls, noise, 7)
    np.testing.assert_allclose(paths[:, -1], states, atol=1e-7)
    np.testing.assert_allclose(running_costs.sum(1) + system.terminal(paths[:, -1], 13), costs, rtol=1e-7)


def test_a_model_from_text_a_path_or_an_object_which_is_not_shared(tmp_path):
    (path := tmp_path / "my cart.xml").write_text(PLAIN)
    model = mujoco.MjModel.from_xml_string(PLAIN)
    systems = [MuJoCoSystem(source, distance) for source in (PLAIN, path, str(path), model)]
    model.opt.gravity[:] = 0
    first, *others = (system.rollout_costs(system.initial_state, draws(2, 5, 2)) for system in systems)
    assert all(torch.equal(first, other) for other in others)


def test_the_bounds_are_the_models_unless_given():
    assert MuJoCoSystem(PLAIN, distance).bounds.tolist() == [[-3, -math.inf], [5, math.inf]]
    assert MuJoCoSystem(PLAIN, distance, control_min=None, control_max=1).bounds.tolist() == [[-3, -math.inf], [1, 1]]


def test_a_gymnasium_model_with_contacts():
    system = MuJoCoSystem(
        files("gymnasium") / "envs/mujoco/assets/hopper.xml", distance, substeps=4, dtype=torch.float64
    )
    data, controls = mujoco.MjData(system.model), draws(1, 30, 3).clamp(-1, 1)
    for data.ctrl in controls[0]:
        mujoco.mj_step(system.model, data, 4)
    final = system.rollout_states(system.initial_state, controls)[0, -1]
    np.testing.assert_allclose(final, np.concatenate([data.qpos, data.qvel]), atol=1e-9)


def test_costs_are_the_same_twice_and_on_any_number_of_threads():
    one, two = Humanoid(threads=1), Humanoid(threads=2)
    start, controls = one.initial_state, draws(16, 12, 21)
    expected = one.rollout_costs(start, controls)
    for system in (one, two, two):
        system.rollout_costs(start, -controls)
        assert torch.equal(system.rollout_costs(start, controls), expected)
    assert torch.equal(two.rollout_states(start, controls[5:6])[0], one.rollout_states(start, controls)[5])


@pytest.mark.parametrize("step", [0, 3])
def test_a_diverged_rollout_is_infinitely_bad_and_is_reported_once(step, tmp_path, monkeypatch, capfd):
    """MuJoCo would put it back at x = 0, where the cost is least."""
    monkeypatch.chdir(tmp_path)
    system = MuJoCoSystem(RAIL.format(0), lambda x, u: torch.where(x[:, 0] > 0.5, 1.0, 0.0))
    controls = torch.zeros(3, 4, 1)
    controls[1, step] = 1e12
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            assert system.rollout_costs([1, 0], controls).tolist() == [4, math.inf, 4]
        assert system.rollout_states([1, 0], controls)[1, 1:].isnan().all()
    assert [warning.category for warning in caught] == [DivergenceWarning]
    assert (system.diverged, system.rollouts) == (4, 12)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


def test_a_rollout_beyond_the_top_speed_has_diverged():
    system = MuJoCoSystem(RAIL.format(0), lambda x, u: -x[:, 1], max_speed=10)
    with pytest.warns(DivergenceWarning):
        assert system.rollout_costs([0, 0], [[[900.0]], [[1100.0]]]).tolist() == [0, math.inf]


def test_when_all_diverge_the_error_points_at_the_time_step_and_the_next_call_works():
    mpc = VIMPC(MuJoCoSystem(RAIL.format(1e7), distance, control_min=0, control_max=0), horizon=10, samples=8)
    with pytest.warns(DivergenceWarning), pytest.raises(RolloutsFailed, match="time step of 0.01 s"):
        mpc.command([1, 0])
    assert mpc.command([0, 0]).tolist() == [0]


def test_the_log_and_the_profiler_are_put_back_even_by_concurrent_systems():
    def run(_):
        system = Humanoid()
        return [system.rollout_costs(system.initial_state, draws(4, 5, 21)) for _ in range(5)]

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(run, range(3)))
    assert mujoco.MjLogConfig.get().logto_console and mujoco.MjLogConfig.get().logto_file
    model = Humanoid().model
    mujoco.mj_step(model, data := mujoco.MjData(model), 100)
    assert data.timer[mujoco.mjtTimer.mjTIMER_STEP].duration > 0


def test_rollouts_neither_call_nor_lose_a_profiler_clock_of_the_users():
    system, readings = MuJoCoSystem(PLAIN, distance, threads=2), []
    expected = system.rollout_costs([0] * 5, draws(4, 3, 2))

    def clock():
        readings.append(None)
        return 0.0

    mujoco.set_mjcb_time(clock)
    try:
        assert torch.equal(system.rollout_costs([0] * 5, draws(4, 3, 2)), expected)
        assert mujoco.get_mjcb_time() is clock and not readings
    finally:
        mujoco.set_mjcb_time(None)


def test_a_cost_may_return_a_column_write_to_its_arguments_and_have_parameters():
    layer = torch.nn.Linear(5, 1)

    def scribble(x, u):
        result = layer(x)
        x.zero_(), u.zero_()
        return result

    system, controls = MuJoCoSystem(PLAIN, scribble), draws(1, 4, 2).float()
    states, costs = system.simulate(torch.ones(1, 5), controls, None, 0)
    assert torch.equal(controls, draws(1, 4, 2).float()) and states[0, 0].tolist() == [1] * 5
    assert not costs.requires_grad
    torch.testing.assert_close(costs[0], layer(states[0, :-1])[:, 0])


@pytest.mark.parametrize(("cost", "shape"), [(lambda x, u: x[:, :2], r"\(6, 2\)"), (lambda x, u: x.sum(), r"\(\)")])
def test_a_cost_of_the_wrong_shape(cost, shape):
    with pytest.raises(ValueError, match=rf"running_cost must return shape \(6,\), got {shape}"):
        MuJoCoSystem(PLAIN, cost).rollout_costs([0] * 5, draws(2, 3, 2))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": "absent.xml"}, FileNotFoundError, "absent.xml"),
        ({"model": 3}, TypeError, "MjModel"),
        ({"model": "<mujoco/>"}, ValueError, "no actuator"),
        ({"model": PLAIN.replace("<motor ", '<motor delay=".02" nsample="3" ')}, ValueError, "delays"),
        ({"running_cost": None}, TypeError, "must be functions"),
        ({"sensors": ["tipp"]}, ValueError, "Did you mean 'tip'"),
        ({"engine": "wrap"}, ValueError, "Did you mean 'warp'"),
        ({"substeps": 0}, ValueError, "substeps"),
        ({"threads": 1.5}, TypeError, "threads"),
        ({"max_speed": math.nan}, ValueError, "max_speed"),
        ({"initial_state": [0, 0]}, ValueError, r"shape \(5,\)"),
        ({"substep": None}, TypeError, "substep"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        MuJoCoSystem(**{"model": PLAIN, "running_cost": distance} | arguments)


def test_warp_makes_room_for_more_contacts():
    pytest.importorskip("mujoco_warp")
    exact, warp = Humanoid(), Humanoid(engine="warp")
    warp.physics.room = 2
    start, controls = exact.initial_state, torch.zeros(2, 3, 21)
    torch.testing.assert_close(
        warp.rollout_states(start, controls).cpu(), exact.rollout_states(start, controls), atol=0.03, rtol=0
    )
    assert warp.physics.room > 2
