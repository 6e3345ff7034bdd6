"""A walk over every public attribute and every constructor's argument: a change takes effect, or is refused.

A new attribute is tested with no further edit if it is a number or an array. Any other needs a value in `OTHER_VALUES`.
"""

import copy
import functools
import inspect
import math
import warnings

import pytest
import torch
from every_kind import PUCK, SYSTEMS, controller, distance, effort, gap, move, point, soft

import tsallis_vimpc as tv
from tsallis_vimpc import compat, systems
from tsallis_vimpc.control.settings import Settings
from tsallis_vimpc.systems import classic

REFUSALS = (AttributeError, TypeError, ValueError, UserWarning)
BOUNDED = {"control_min": -2, "control_max": 2, "noise_std": 0.1}
TORCH = {"dynamics": move, "running_cost": distance, "state_dim": 2, "control_dim": 2} | BOUNDED
ARGUMENTS = {  # with which every setting matters
    tv.UnscaledTsallis: {"r": 2.0, "inverse_temperature": 3.0},
    tv.StochasticSearch: {"weighting": tv.MPPI()},
    tv.Gaussian: {"std": [0.5, 1.0], "mean": torch.zeros(2), "adapt_covariance": True},
    tv.GaussianMixture: {"draw": "step"},
    tv.CosineNoise: {"terms": 1},
    tv.CVaR: {"fraction": 0.8},
    tv.VIMPC: {"samples": 16, "horizon": 4},
    tv.TorchSystem: TORCH,
    tv.MuJoCoSystem: {"model": PUCK.format(mass=1), "running_cost": gap, "sensors": ["gap"]} | BOUNDED,
}
OTHER_VALUES = {
    "gamma": 0.3, "temperature": 0.5, "std": [0.2, 0.3], "mean": 0.2, "covariance": [[1, 0.5], [0.5, 1]],
    "prior": torch.distributions.Normal(0.0, 0.3), "smooth": tv.SplineNoise(2), "draw": "trajectory", "score": "all",
    "divisor": "none", "kernel": "per_step", "last_step": "best", "leader": "best", "function": soft,
    "weighting": tv.CEM(0.5), "policy": tv.Stein(), "risk": "worst", "max_change": [0.1, 0.2],
    "system": point(control_max=0.2), "rollout_noise": "shared", "dynamics": lambda x, u: 0.9 * x + u[:, :1],
    "running_cost": effort, "cost": effort, "terminal_cost": lambda x: 99 * x[:, 0], "max_speed": 0.2,
    "heights": (9.0, 10.0), "reach": 3.0, "anneal": 0.5, "constraints": lambda x, u: 0.5 - u,
}  # fmt: skip
REPLACES = {"gamma": "elite_fraction", "covariance": "std"}
NOT_FOR_PLANNING = {
    "failure_hint": "a message", "plan": "an episode resets it",
    "view": "the camera of a picture", "obstacles": "tested with the crashes",
    **dict.fromkeys(["rollouts", "diverged", "overflowed", "unconverged", "crowded", "unsettled"], "a counter"),
}  # fmt: skip


def kinds(base):
    found = [getattr(module, name) for module in (tv, systems, classic) for name in module.__all__]
    return [kind for kind in found if inspect.isclass(kind) and issubclass(kind, base) and not inspect.isabstract(kind)]


def build(kind, arguments):
    """A controller with a new object of this `kind`, and the object through which that is changed."""
    arguments = copy.deepcopy(ARGUMENTS.get(kind, {}) | arguments)
    if kind is tv.VIMPC:
        mpc = kind(**{"system": point()} | arguments)
        return mpc, mpc
    thing = kind([point(), point()]) if kind is tv.Ensemble else kind(**arguments)
    if isinstance(thing, tv.System):
        return controller(thing, tv.MPPI(3.0), tv.Gaussian(1.0), samples=4, horizon=3), thing
    if isinstance(thing, tv.Policy):
        mpc = controller(point(), policy=thing)
        return mpc, mpc.policy
    if isinstance(thing, tv.CVaR):
        return controller(point(), risk=thing, state_samples=4), thing
    if isinstance(thing, tv.ColouredNoise | tv.CosineNoise | tv.SplineNoise):
        return controller(point(), policy=tv.Gaussian(smooth=thing)), thing
    return controller(point(), thing), thing


def outcome(make):
    """All that a short episode shows of the controller that `make` returns, or None if something was refused."""
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", UserWarning)
        try:
            mpc = make()
            episode = tv.run_episode(mpc, 3)
        except REFUSALS:
            return None
    return repr([each.tolist() for each in (episode.states, episode.costs, mpc.last.costs, mpc.plans)])


def assigned(kind, name, value):
    mpc, thing = build(kind, {})
    setattr(thing, name, copy.deepcopy(value))
    return mpc


def constructed(kind, name, value):
    unset = {REPLACES[name]: None} if name in REPLACES else {}
    return build(kind, {name: value} | unset)[0]


def edited(kind, name, value):
    mpc, thing = build(kind, {})
    getattr(thing, name)[:] = value
    return mpc


def another(name, value):
    if name in OTHER_VALUES:
        return OTHER_VALUES[name]
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value + 2
    if isinstance(value, float) or (isinstance(value, torch.Tensor) and value.is_floating_point()):
        return value * 0.7 + 0.05 if isinstance(value, float) else value.nan_to_num(0, 1, -1) * 0.1 + 0.05
    return "something else"


def public_names(thing):
    names = [name for name in dir(thing) if not name.startswith("_")]
    data = [name for name in names if not inspect.isroutine(inspect.getattr_static(thing, name))]
    return sorted({*data, *inspect.signature(type(thing)).parameters, *{"cost"}.intersection(names)} - {"systems"})


def present_value(thing, name):
    try:
        return getattr(thing, name, None)
    except RuntimeError:  # there is no last update yet
        return None


KINDS = [kind for kind in kinds(Settings) if kind is not tv.Planner]  # which owns a thread, and has tests of its own
ROBOTS = (systems.Franka, systems.Ant, systems.Humanoid)  # slow to build, and their checks are those of MuJoCoSystem


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_every_change_takes_effect_as_in_the_constructor_or_is_refused(kind):
    thing, unchanged = build(kind, {})[1], outcome(lambda: build(kind, {})[0])
    arguments, faults = inspect.signature(kind).parameters, []
    assert unchanged is not None
    for name in set(public_names(thing)) - NOT_FOR_PLANNING.keys():
        value = another(name, old := present_value(thing, name))
        found = outcome(functools.partial(assigned, kind, name, value))
        if found is not None and name in arguments:
            for each in (value, -1, math.nan, "nonsense") if kind not in ROBOTS else (value,):
                results = [outcome(functools.partial(way, kind, name, each)) for way in (assigned, constructed)]
                if results[0] != results[1]:
                    faults.append(f"{name} = {each!r} differs from the constructor's")
        elif found == unchanged:
            faults.append(f"{name} is ignored")
        if isinstance(old, torch.Tensor | list) and name in vars(thing):
            in_place = outcome(functools.partial(edited, kind, name, value))
            if in_place != found:
                faults.append(f"{name} edited in place differs from {name} assigned")
    assert faults == []


def test_the_walk_meets_every_class_that_has_settings():
    records = {tv.Episode, tv.Viewer, tv.Cost, tv.Planner}  # an episode is frozen; the rest have their own tests
    classes = {kind for kind in kinds(object) if not issubclass(kind, Exception)}
    assert classes - records == set(KINDS)


@pytest.mark.parametrize("name", ["torch", "compiled torch", "planar", "compiled mujoco", "compiled franka", "models"])
def test_a_new_cost_takes_effect_on_every_path(name):
    mpc = controller(system := SYSTEMS[name]())
    mpc.command(system.initial_state)
    system.running_cost, system.terminal_cost = effort, None
    mpc.command(system.initial_state)
    torch.testing.assert_close(mpc.last.costs, (mpc.last.controls - 0.3).square().sum((1, 2)))
    with pytest.raises(TypeError, match="must be (a function|functions)"):
        system.running_cost = 3
    system.time_varying, system.running_cost = True, lambda x, u, t: t.to(x.dtype)
    if isinstance(system, tv.TorchSystem):
        system.dynamics = lambda x, u, t: x
    assert system.rollout_costs(system.initial_state, mpc.plan[None], time=1) == 1 + 2 + 3 + 4
    assert system.compiled == name.startswith("compiled")


def test_a_subclass_may_use_the_name_of_a_function_for_something_else():
    class Learned(tv.TorchSystem):
        def __init__(self):
            super().__init__(self.advance, distance, 2, 2)
            self.dynamics = torch.tanh

        def advance(self, x, u):
            return x + self.dynamics(u)

    system = Learned()
    system.dynamics, system.running_cost = torch.neg, effort
    assert system.step([0, 0], [1, 2]).tolist() == [-1, -2]
    assert system.rollout_costs([5, 5], torch.full((1, 1, 2), 0.3)) == 0


@pytest.mark.filterwarnings("error")
def test_a_keyframe_can_be_assigned_and_the_choices_of_a_robot_cannot_be_edited():
    system = SYSTEMS["mujoco"]()
    system.initial_state = "away"
    assert system.initial_state.tolist() == [1, 2, 0, 0] and system.resting_control.tolist() == [0.5, 0.5]
    with pytest.raises(TypeError, match="changed_choices"):
        systems.Ant().compile().choices["torque"] = 1.0


COMPAT_VALUES = {
    "F": lambda x, u: x - u, "dynamics": move, "running_cost": effort, "weighting": tv.CEM(),
    "terminal_state_cost": lambda states, actions: states[..., -1, 0], "noise_sigma": [[2.0, 0.0], [0.0, 1.0]],
    "interpolation_kernel": compat.RBFKernel(3), "u_max": 0.1, "u_min": 0.5, "action_max": 0.1, "action_min": 0.5,
}  # fmt: skip
COMPAT_OUTPUTS = [
    "state",
    "info",
    "states",
    "actions",
    "noise",
    "perturbed_action",
    "cost_total",
    "cost_total_non_zero",
    "omega",
]


@pytest.mark.parametrize("kind", ["MPPI", "SMPPI", "KMPPI", "MPPI_Batched"])
def test_every_attribute_of_the_stand_ins_for_pytorch_mppi(kind):
    robots = (2,) * (kind == "MPPI_Batched")

    def run(name=None):
        with torch.random.fork_rng(), warnings.catch_warnings(action="error"):
            torch.manual_seed(0)
            mppi = getattr(compat, kind)(move, distance, 2, torch.eye(2), *robots, horizon=4, num_samples=8)
            if name is None:
                names.extend({*public_names(mppi), *inspect.signature(compat.MPPI).parameters} - {"args", "kwargs"})
            mppi.M, mppi.rollout_var_cost, mppi.F = 2, 1.0, lambda x, u: move(x, u) + 0.1 * torch.randn_like(x)
            try:
                if name is not None:
                    setattr(mppi, name, COMPAT_VALUES.get(name, another("", getattr(mppi, name, None))))
                return [(mppi.command(torch.zeros(*robots, 2)).tolist(), mppi.cost_total.tolist()) for _ in range(2)]
            except (*REFUSALS, RuntimeError):
                return None

    names = []
    unchanged = run()
    ignored = [name for name in names if name not in COMPAT_OUTPUTS and run(name) == unchanged]
    assert unchanged is not None
    assert sorted(ignored) == ["u_max", "u_min"] * (kind == "SMPPI")  # as in pytorch_mppi, and as its constructor warns


def test_the_stand_in_checks_its_bounds_again():
    mppi = compat.MPPI(move, distance, 2, torch.eye(2), u_max=2.0)
    mppi.u_max = 0.1
    assert mppi.command([0, 0]).max() <= 0.1
    mppi.u_min[0] = 1.0
    with pytest.raises(ValueError, match="No control lies between"):
        mppi.command([0, 0])
