"""A copy behaves as its original does, also when it is changed afterwards."""

import copy
import pickle

import pytest
import torch
from every_kind import OPTIONS, POLICIES, SYSTEMS, WEIGHTINGS, commands, controller, distance, effort, move, point, puck

import tsallis_vimpc as tv
from tsallis_vimpc import compat
from tsallis_vimpc.systems import Franka, PlanarNavigation


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


DEEP = [copy.deepcopy, pickled]
every_copy = pytest.mark.parametrize("duplicate", [copy.copy, *DEEP])


def tighten(mpc):
    mpc.system.control_max[-1] = 0.05
    mpc.system.noise_std = 0.02
    mpc.policy.std = 0.3
    mpc.iterations = 3


def assert_copies_go_on_alike(mpc):
    commands(mpc)
    shallow, twins = copy.copy(mpc), [duplicate(mpc) for duplicate in DEEP]
    expected = commands(mpc)
    for twin in (shallow, *twins):
        assert torch.equal(commands(twin), expected)
    for twin in twins:
        tighten(twin)
    assert mpc.system.control_max[-1] > 0.05 and mpc.iterations < 3
    tighten(mpc)
    expected = commands(mpc)
    for twin in twins:
        assert torch.equal(commands(twin), expected) and twin.last.controls[..., -1].max() <= 0.05


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_controller_on_every_system(name):
    assert_copies_go_on_alike(controller(SYSTEMS[name]()))


@pytest.fixture(scope="module", params=["torch", "compiled torch", "compiled mujoco"])
def system(request):
    return SYSTEMS[request.param]()


@pytest.mark.parametrize("name", [*POLICIES, *WEIGHTINGS, *OPTIONS])
def test_every_policy_weighting_and_option(system, name):
    policy, weighting = (table[name]() if name in table else None for table in (POLICIES, WEIGHTINGS))
    assert_copies_go_on_alike(controller(copy.deepcopy(system), weighting, policy, **OPTIONS.get(name, dict)()))


@every_copy
def test_the_parts_of_a_controller_on_their_own(duplicate):
    for table, keyword in ((POLICIES, "policy"), (WEIGHTINGS, "weighting")):
        for make in table.values():
            original, twin = (controller(point(), **{keyword: each}) for each in (make(), duplicate(make())))
            assert torch.equal(commands(twin), commands(original))
    original = tv.CVaR(0.5)
    twin = duplicate(original)
    twin.fraction = 1
    assert [risk(torch.tensor([[1.0], [3.0]])).item() for risk in (original, twin)] == [3, 2]


@pytest.mark.parametrize("duplicate", DEEP)
def test_a_copy_can_take_another_size(system, duplicate):
    commands(mpc := controller(copy.deepcopy(system)))
    twin = duplicate(mpc)
    twin.samples = 33
    assert mpc.samples == 16
    mpc.samples = 33
    assert torch.equal(commands(twin), commands(mpc))


def costs(system):
    return system.rollout_costs(system.initial_state, torch.ones(2, 3, system.control_dim))


@every_copy
@pytest.mark.parametrize("name", ["planar", "compiled planar", "franka", "compiled franka"])
def test_a_copied_system_has_a_goal_and_bounds_of_its_own(duplicate, name):
    original, changed = SYSTEMS[name](), Franka() if "franka" in name else PlanarNavigation()
    before, twin = costs(original), duplicate(original)
    for system in (twin, changed):
        system.goal, system.control_max = -original.goal, 0.1
    torch.testing.assert_close(costs(twin), costs(changed))
    assert torch.equal(costs(original), before) and twin.compiled == original.compiled


@pytest.mark.parametrize("duplicate", DEEP)
def test_a_system_copied_with_its_compiled_form_still_shares_with_it(duplicate):
    source = PlanarNavigation()
    twin, compiled = duplicate((source, source.compile()))
    twin.goal = torch.zeros(4)
    assert compiled.goal is twin.goal and source.goal.any()
    twin.running_cost = effort
    torch.testing.assert_close(costs(compiled), costs(twin))


@pytest.mark.parametrize("duplicate", DEEP)
@pytest.mark.parametrize("path", [lambda system: system, tv.MuJoCoSystem.compile], ids=["mujoco", "compiled"])
def test_a_copy_has_a_model_and_mocap_bodies_of_its_own(duplicate, path):
    original, heavy = path(puck()), puck(3)
    original.set_mocap("target", [0, 2, 0])
    heavy.set_mocap("target", [0, 2, 0])
    before, twin = costs(original), duplicate(original)
    twin.model.body_mass[2] = 3
    torch.testing.assert_close(costs(twin), costs(heavy))
    twin.set_mocap("target", [5, 5, 5])
    assert torch.equal(costs(original), before)


@every_copy
@pytest.mark.parametrize("kind", ["MPPI", "compiled", "SMPPI", "KMPPI", "MPPI_Batched"])
@pytest.mark.filterwarnings("ignore:The kernel is slower")
def test_the_stand_ins_for_pytorch_mppi(duplicate, kind):
    robots = (2,) * (kind == "MPPI_Batched")
    mppi = getattr(compat, kind.replace("compiled", "MPPI"))(move, distance, 2, torch.eye(2), *robots, horizon=4)
    if kind == "compiled":
        mppi.compile()
    mppi.command(state := torch.zeros(*robots, 2))
    twin, found = duplicate(mppi), []
    for each in (twin, mppi):
        each.running_cost, each.lambda_ = effort, 0.5
        with torch.random.fork_rng():
            torch.manual_seed(0)
            found.append(each.command(state))
    torch.testing.assert_close(*found)


@every_copy
def test_what_a_run_returns(duplicate):
    mpc = controller(point())
    episode = tv.run_episode(mpc, 2)
    assert duplicate(episode).cost == episode.cost and duplicate(mpc.diagnostics).best_cost == mpc.diagnostics.best_cost
