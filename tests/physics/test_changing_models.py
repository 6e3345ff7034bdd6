"""Models that change, lists of models, and what is compiled for them."""

import copy
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import mujoco
import pytest
import torch
from oracle import converged, draws

from tsallis_vimpc import MuJoCoSystem
from tsallis_vimpc.physics import compiled

SLED = """<mujoco><option integrator="{integrator}" cone="elliptic"/>
<worldbody><geom type="box" size="1 1 .1" pos="0 0 -.1"/>
  <body pos="0 0 .05"><freejoint name="sled"/><geom type="box" size=".1 .1 .05" priority="1" friction=".3"/>
    <body pos="0 0 .2"><joint name="arm" axis="0 1 0"/><geom size=".04" pos=".2 0 0"/></body></body>
</worldbody><actuator><motor joint="sled" gear="30"/><position joint="arm" kp="3"/></actuator></mujoco>"""
EDITS = {
    "mass": lambda model, x: model.body_mass.__setitem__(2, 0.3 * x),
    "inertia": lambda model, x: model.body_inertia.__setitem__((2, 1), 1e-4 * x),
    "friction": lambda model, x: model.geom_friction.__setitem__((1, 0), 0.2 * x),
    "dry friction": lambda model, x: model.dof_frictionloss.__setitem__(6, 0.1 * (x - 2)),
    "damping": lambda model, x: model.dof_damping.__setitem__(6, 0.1 * (x - 2)),
    "gain": lambda model, x: model.actuator_gainprm.__setitem__((1, 0), x),
    "gravity": lambda model, x: model.opt.gravity.__setitem__(slice(None), [x - 3, 0, -3 * x]),
}
CONTROLS = draws(5, 20, 2)


def sled(integrator="Euler"):
    return converged(mujoco.MjModel.from_xml_string(SLED.format(integrator=integrator)))


def travel(x, u):
    return x[:, 0] + x[:, 7]


def system_of(models):
    return MuJoCoSystem(models, travel, substeps=2, dtype=torch.float64)


def costs(system):
    return system.rollout_costs(system.initial_state, CONTROLS)


@pytest.fixture
def written(monkeypatch, tmp_path):
    """The recipes for which a step was written anew."""
    recipes, writer = [], compiled.StepWriter
    monkeypatch.setenv("TSALLIS_VIMPC_CACHE", str(tmp_path))
    monkeypatch.setattr(compiled, "StepWriter", lambda recipe, *more: recipes.append(recipe) or writer(recipe, *more))
    gc.collect()
    return recipes


def test_after_its_first_change_a_number_costs_no_compilation(written):
    exact = system_of(sled())
    fast = exact.compile()
    for name, edit in EDITS.items():
        edit(exact.model, 3.5)
        torch.testing.assert_close(costs(fast), costs(exact), atol=1e-7, rtol=0)
        count, kernel, seen = len(written), fast.current_kernel().kernel, [costs(fast)]
        for value in (2.0, 4.0):
            edit(exact.model, value)
            seen.append(costs(fast))
            torch.testing.assert_close(seen[-1], costs(exact), atol=1e-7, rtol=0)
            assert (seen[-1] - seen[-2]).abs().max() > 1e-5, name
        assert len(written) == count and fast.current_kernel().kernel is kernel, name
    for other in (copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))):
        assert torch.equal(costs(other), seen[-1]) and len(written) == count


def test_any_other_change_compiles_again(written):
    exact = system_of(sled("implicitfast"))
    fast, before = exact.compile(), costs(exact)
    exact.model.geom_size[1, 2] = 0.055
    torch.testing.assert_close(costs(fast), costs(exact), atol=1e-7, rtol=0)
    assert len(written) == 2 and (costs(exact) - before).abs().max() > 1e-5


def test_models_that_differ_in_numbers_share_their_code(written):
    models = [sled("implicitfast") for _ in range(3)]
    for model, name in zip(models[1:], ("mass", "friction"), strict=True):
        EDITS[name](model, 4.0)
        mujoco.mj_setConst(model, mujoco.MjData(model))
    exact = system_of(models)
    ours, theirs = (torch.stack([costs(each) for each in system.models]) for system in (exact.compile(), exact))
    torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=0)
    assert len(written) == 1 and (theirs[1:] - theirs[0]).abs().amax(1).min() > 1e-5


def test_a_step_is_cached_and_a_damaged_file_is_harmless(written, tmp_path):
    def compile_and_forget():
        found = costs(system_of(sled("RK4")).compile())
        gc.collect()
        return found

    expected = compile_and_forget()
    assert torch.equal(compile_and_forget(), expected) and len(written) == 1
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9] + bytes(9 * [0xFF]))
    assert torch.equal(compile_and_forget(), expected) and len(written) == 2


def test_python_threads_that_share_code_have_their_own_workspaces():
    systems = [system_of(sled()).compile() for _ in range(2)]
    controls = draws(2, 64, 50, 2)

    def run(k):
        return torch.stack([systems[k].rollout_costs(systems[k].initial_state, controls[k]) for _ in range(5)])

    with ThreadPoolExecutor(2) as pool:
        assert all(torch.equal(found, run(k)) for k, found in enumerate(list(pool.map(run, range(2)))))
