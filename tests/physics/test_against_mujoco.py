"""`MuJoCoSystem.compile()`, with MuJoCo as the oracle."""

import copy
import math
import pickle
from importlib.resources import files

import mujoco
import pytest
import torch
from oracle import converged, draws, position, step_errors
from random_models import RandomModel
from scipy.stats import spearmanr

from tsallis_vimpc import VIMPC, CompileError, Gaussian, GaussianMixture, MuJoCoSystem, Stein, run_episode
from tsallis_vimpc.engines.mujoco.system import DivergenceWarning, SolverWarning
from tsallis_vimpc.native.results import NativeResult
from tsallis_vimpc.systems import Ant, Franka, Humanoid

SCENE = """<mujoco>{top}<worldbody><geom name="floor" type="plane" size="1 1 1"/>{world}
  <body name="arm" pos="0 0 1"><joint name="x" type="slide" axis="1 0 0" {joint}/>
    <geom name="ball" size=".1" mass="1" {geom}/><site name="tip"/></body></worldbody>
<actuator><motor name="push" joint="x"/>{actuator}</actuator></mujoco>"""
HOOK = '<site name="hook"/><geom name="post" size=".1" pos="0 0 .5"/>'
ROPE = '<tendon><spatial name="t" {}><site site="hook"/>{}<site site="tip"/></spatial></tendon>'


def scene(**parts):
    return SCENE.format(**dict.fromkeys(("top", "world", "joint", "geom", "actuator"), "") | parts)


@pytest.mark.parametrize("seed", range(5))
def test_a_random_forest_of_bodies_steps_and_senses_as_in_mujoco(seed):
    assert step_errors(RandomModel(seed).build(), steps=100).max() < 1e-6


@pytest.mark.parametrize("name", ["hopper", "half_cheetah", "ant"])
def test_gymnasiums_models_step_as_in_mujoco(name):
    model = mujoco.MjModel.from_xml_path(str(files("gymnasium") / f"envs/mujoco/assets/{name}.xml"))
    assert step_errors(model, steps=300).max() < 1e-6


@pytest.mark.parametrize("task", [Franka, Ant, Humanoid])
def test_the_three_robots_step_as_in_mujoco_and_rank_the_planners_samples_alike(task):
    system = task(noise_std=0.0)
    assert step_errors(system.model, steps=150, start=system.initial_state.double()).max() < 1e-6
    mpc = VIMPC(system.compile(), policy=Gaussian(0.5), samples=128, horizon=20, warmup=4)
    state = run_episode(mpc, steps=6).states[-2]
    system.model.opt.solver, system.model.opt.tolerance = mujoco.mjtSolver.mjSOL_NEWTON, 1e-12
    assert spearmanr(mpc.last.costs, system.rollout_costs(state, mpc.last.controls)).statistic > 0.995


def test_parallel_capsules_and_a_capsule_lying_on_a_box_touch_twice():
    lying = 'type="capsule" size=".05" fromto="-.2 0 0 .2 0 0"'
    world = '<geom type="box" size=".1 .3 .1" pos="0 2 .1"/>'
    world += f'<body pos="0 2 .249" euler="0 .1 0"><freejoint/><geom {lying}/></body>'
    world += f'<body pos="0 4 1"><geom {lying}/></body><body pos=".1 4 1.099"><freejoint/><geom {lying}/></body>'
    exact = MuJoCoSystem(converged(mujoco.MjModel.from_xml_string(scene(world=world))), position, dtype=torch.float64)
    mujoco.mj_forward(exact.model, data := mujoco.MjData(exact.model))
    ours, theirs = (each.rollout_states(exact.initial_state, torch.zeros(1, 1, 1)) for each in (exact.compile(), exact))
    assert data.ncon == 4 and (ours - theirs).abs().max() < 1e-9


@pytest.mark.parametrize("count", [1, 17, 48])
def test_costs_noise_time_and_starts_reach_the_kernel(count):
    options = {"substeps": 3, "time_varying": True, "control_min": -1, "control_max": 0.5, "dtype": torch.float64}
    exact = MuJoCoSystem(scene(), lambda x, u, t: x[:, 0] * t + u[:, 0] ** 2, lambda x, t: x[:, 1] + t, **options)
    fast, (controls, noise), starts = exact.compile(), draws(2, count, 5, 1), draws(count, 2)
    for batch in ((starts, controls, noise, 7), (starts[:1], controls, noise[:1], 0), (starts, controls, None, 2)):
        ours, theirs = ((*each.simulate(*batch), each.total_costs(*batch)) for each in (fast, exact))
        torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)
    assert fast.compiled and not exact.compiled
    with pytest.raises(ValueError, match="do not fit"):
        fast.total_costs(starts, controls.float(), None, 0)


def test_the_plant_stays_mujoco_and_the_samples_stay_the_same():
    exact = Ant()
    fast, control = exact.compile(), torch.full((8,), 0.3)
    assert torch.equal(fast.step(exact.initial_state, control), exact.step(exact.initial_state, control))
    options = {"policy": Gaussian(), "check_plan": False, "samples": 32, "horizon": 5}  # no rollouts but the samples'
    episode = run_episode(VIMPC(fast, **options), steps=4)
    replayed = run_episode(VIMPC(fast, **options), steps=4, plant=exact)
    assert torch.equal(episode.states, replayed.states) and fast.rollouts == 2 * 4 * 32
    commands = [VIMPC(each, **options).command(exact.initial_state) for each in (fast, exact)]
    torch.testing.assert_close(*commands, atol=1e-3, rtol=0)


def test_neither_threads_nor_neighbours_nor_the_place_in_the_world_change_a_cost():
    one, two, controls = Ant().compile(), Ant(threads=2).compile(), draws(100, 10, 8, dtype=torch.float32)
    expected = one.rollout_costs(one.initial_state, controls)
    assert torch.equal(two.rollout_costs(one.initial_state, controls), expected)
    assert torch.equal(one.rollout_costs(one.initial_state, controls.flip(0)[:37]), expected.flip(0)[:37])
    far = one.initial_state + torch.eye(29)[0] * 1000
    assert (one.rollout_costs(far, controls) - expected).abs().median() < 1e-3


def test_a_tasks_goal_is_the_compiled_systems_own():
    fast, controls = Franka().compile(), torch.zeros(1, 2, 7)
    for change in (lambda: fast.goal.add_(0.1), lambda: setattr(fast, "goal", torch.zeros(3))):
        change()
        expected = 10 * torch.dist(fast.hand(fast.initial_state), fast.goal)
        torch.testing.assert_close(fast.rollout_costs(fast.initial_state, controls)[0], expected)


def test_a_copy_and_a_pickle_compile_for_themselves():
    fast, controls = MuJoCoSystem(scene(), position).compile(), draws(3, 4, 1)
    expected = fast.rollout_costs([0, 0], controls)
    fast.close()
    for other in (copy.deepcopy(fast), pickle.loads(pickle.dumps(fast)), fast.compile()):
        assert other.compiled and torch.equal(other.rollout_costs([0, 0], controls), expected)


def test_a_diverged_rollout_costs_infinity_and_spares_its_neighbours():
    fast = MuJoCoSystem(scene(), lambda x, u: -x[:, 1], max_speed=10).compile()
    controls = torch.tensor([[4000.0, -4000, 0], [6000, -6000, 0], [1e38, 0, 0]])[..., None]
    with pytest.warns(DivergenceWarning, match="2 of 3"):
        assert fast.rollout_costs([0, 0], controls).tolist() == pytest.approx([-8, math.inf, math.inf], abs=1e-4)
    assert fast.rollout_states([0, 0], controls)[1:, 1:].isnan().all() and (fast.diverged, fast.rollouts) == (4, 6)


def test_too_few_slots_or_passes_are_counted_and_shown_once():
    pile = "".join(f'<body pos="{0.15 * k} 2 .099"><freejoint/><geom size=".1"/></body>' for k in range(3))
    exact, controls = MuJoCoSystem(scene(world=pile), position), torch.zeros(3, 2, 1)
    for limit, counter in (({"slots": 7}, "crowded"), ({"passes": 1}, "unsettled")):
        fast, start = exact.compile(**limit), exact.initial_state + torch.eye(exact.state_dim)[exact.model.nq + 1]
        with pytest.warns(SolverWarning, match=f"3 of 3 rollouts.*{next(iter(limit))}=") as caught:
            fast.rollout_costs(start, controls), fast.rollout_costs(start, controls)
        assert len(caught) == 1 and getattr(fast, counter) == 6


@pytest.mark.parametrize("cost", [lambda x, u: x[:, 0].lgamma(), lambda x, u: x[:, 0] / len(x)])
def test_costs_that_cannot_compile_stay_in_pytorch_with_a_warning(cost):
    exact, controls = MuJoCoSystem(scene(), cost, initial_state=[3, 0]), draws(5, 4, 1)
    with pytest.warns(UserWarning, match="costs stay in PyTorch"):
        fast = exact.compile()
    torch.testing.assert_close(fast.rollout_costs([3, 0], controls), exact.rollout_costs([3, 0], controls))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"geom": 'adhesion="2"'}, "geom 'ball' has adhesion"),
        ({"geom": 'surfacevel="1 0 0 0 0 0"'}, "geom 'ball' has surfacevel"),
        ({"joint": 'damping="0 5"'}, "joint 'x' has dampingpoly"),
        ({"joint": 'stiffness="1 5"'}, "joint 'x' has stiffnesspoly"),
        ({"actuator": '<motor name="m" joint="x" armature="1"/>'}, "actuator 'm' has armature"),
        ({"actuator": '<muscle name="m" joint="x" lengthrange="0 1"/>'}, "actuator 'm' has gaintype muscle"),
        ({"top": '<option noslip_iterations="2"/>'}, "option noslip_iterations"),
        ({"top": '<option><flag actuation="disable"/></option>'}, "flag actuation"),
        ({"top": '<option integrator="discrete"/>'}, "integrator is discrete"),
        ({"top": '<option density="1"/>', "geom": 'fluidshape="ellipsoid"'}, "geom 'ball' has the fluidshape"),
        ({"top": '<sensor><rangefinder name="s" site="tip"/></sensor>'}, "sensor 's' is of the type rangefinder"),
        ({"top": '<sensor><contact name="s" data="force"/></sensor>'}, "sensor 's' reads whichever contact"),
        ({"top": '<sensor><contact name="s" num="2"/></sensor>'}, "sensor 's' reports several"),
        ({"top": '<sensor><contact name="s" site="tip"/></sensor>'}, "sensor 's' picks its contacts by a site"),
        (
            {"top": '<sensor><contact name="s"/></sensor>', "geom": 'gap=".1"'},
            "sensor 's' counts contacts that have a gap",
        ),
        ({"world": HOOK, "top": ROPE.format("", '<geom geom="post"/>')}, "tendon 't' wraps round a geom"),
        ({"world": HOOK, "top": ROPE.format('springlength="0 1" stiffness="1" damping="1"', "")}, "'t' is a cable"),
        (
            {"world": HOOK, "top": ROPE.format("", "") + '<sensor><force name="s" site="tip"/></sensor>'},
            "feels a spatial",
        ),
    ],
)
def test_a_refusal_names_the_element_and_the_feature(parts, message):
    system = MuJoCoSystem(scene(**parts), position, sensors=["s"] if "<sensor>" in parts.get("top", "") else [])
    with pytest.raises(CompileError, match=f"{message}.*uncompiled system still works"):
        system.compile()


def test_a_refusal_lists_everything():
    muscles = "".join(f'<muscle name="m{k}" joint="x" lengthrange="0 1"/>' for k in range(6))
    top = '<option noslip_iterations="2"/><sensor><rangefinder name="s" site="tip"/></sensor>'
    with pytest.raises(CompileError) as caught:
        MuJoCoSystem(scene(top=top, geom='adhesion="2"', actuator=muscles), position, sensors=["s"]).compile()
    assert all(part in str(caught.value) for part in ("noslip", "adhesion", "'m0'", "'m5'", "rangefinder"))


def test_what_cannot_matter_is_no_reason_to_refuse():
    decoration = '<geom type="cylinder" size=".1 .1" contype="0" conaffinity="0"/>'
    system = MuJoCoSystem(scene(world=decoration, top='<sensor><rangefinder site="tip"/></sensor>'), position)
    assert system.compile().compiled
    with pytest.raises(ValueError, match="slots must be from 1"):
        system.compile(slots=0)


def native_and_python(system, state, **options):
    """One command each way, and what each added to the system's counts."""
    found = []
    for native_loop in (True, False):
        mpc, names = VIMPC(system, **options), ("rollouts", "diverged", "crowded", "unsettled")
        mpc._native, before = mpc._native if native_loop else None, [getattr(system, name) for name in names]
        control = mpc.command(state)
        assert isinstance(mpc._done, NativeResult) == native_loop
        counts = [getattr(system, name) - old for name, old in zip(names, before, strict=True)]
        found.append((control, mpc.last.costs, mpc.last.controls, counts))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)
    return found[0]


@pytest.mark.parametrize("policy", [Gaussian(0.5), GaussianMixture(0.5, 3), Stein(0.5, 4)])
def test_a_native_command_is_the_python_loops_on_any_threads(policy):
    one, two = (
        native_and_python(
            ant := Ant(threads=threads).compile(), ant.initial_state, policy=policy, samples=100, horizon=3
        )
        for threads in (1, 2)
    )
    torch.testing.assert_close(one, two, atol=0, rtol=0)


def test_threads_serve_even_a_few_samples_and_can_be_changed():
    mpc = VIMPC(Ant().compile(), samples=48, horizon=5)
    for mpc.system.threads in (1, 3):
        mpc.command(mpc.system.initial_state)
        assert mpc._native.workspace.threads == mpc.system.threads


@pytest.mark.parametrize("robots", [None, 2])
def test_a_native_command_counts_its_troubles_without_the_padding(robots):
    pile = "".join(f'<body pos="{0.15 * k} 2 .099"><freejoint/><geom size=".1"/></body>' for k in range(3))
    fast = MuJoCoSystem(scene(world=pile), position, max_speed=10, threads=2).compile(slots=7)
    state = fast.initial_state.expand(robots, -1) if robots else fast.initial_state
    options = {"policy": Gaussian(3000.0), "samples": 75, "horizon": 4, "iterations": 2, "environments": robots}
    with pytest.warns(SolverWarning, match="slots=7"), pytest.warns(DivergenceWarning):
        rollouts, diverged, crowded, _ = native_and_python(fast, state, check_plan=False, **options)[-1]
    assert rollouts == 150 * (robots or 1) == diverged + crowded and diverged > 0 and crowded > 0


def test_a_native_command_follows_the_mocap_the_top_speed_and_the_model():
    mark = '<body name="mark" mocap="true" pos="1 0 0"/>'
    fast = MuJoCoSystem(scene(world=mark), lambda x, u: (x[:, 0] - x[:, 2]) ** 2, sensors=["mark"]).compile()
    mpc, data = VIMPC(fast, policy=Gaussian(500.0), samples=32, horizon=5), mujoco.MjData(fast.model)
    data.mocap_pos[0, 0] = -3
    changes = [
        lambda: fast.set_mocap("mark", [2, 0, 0]),
        lambda: setattr(fast, "max_speed", 2.0),
        lambda: fast.model.body_mass.__imul__(10),
    ]
    with pytest.warns(DivergenceWarning):
        for state, change in [(data, lambda: None), *(([0, 0], change) for change in changes)]:
            change(), mpc.reset(), mpc.command(state)
            assert isinstance(mpc._done, NativeResult)
            exact = fast.as_plant().rollout_costs([0, 0], mpc.last.controls)
            torch.testing.assert_close(mpc.last.costs, exact)
            assert state is not data or abs(exact.median() - 5 * 3**2) < 1
