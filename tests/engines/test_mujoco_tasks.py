"""Other people's MuJoCo tasks: mocap bodies, edits, keyframes, names, several models, and Gymnasium's wrappers."""

import copy
import math
import pickle

import gymnasium
import mujoco
import numpy as np
import pytest
import torch
from gymnasium import wrappers

from tsallis_vimpc import (
    VIMPC,
    Gaussian,
    MuJoCoSystem,
    RolloutsFailed,
    add_motors,
    run_env,
    run_episode,
    system_from_env,
)
from tsallis_vimpc.systems import Franka

SLIDER = """<mujoco><option timestep="0.02" integrator="{integrator}">{flags}</option><worldbody>
  <body name="target" mocap="true" pos="0.5 0 0"><site name="flag" pos="0 0 1"/></body>
  <body name="cart"><joint name="x" type="slide" axis="1 0 0" {joint}/><geom size=".1" mass="{mass}"/>
    <body name="pole" pos="0 0 -.3"><joint name="swing" axis="0 1 0"/><geom size=".03" pos="0 0 -.4" mass=".01"/>
      <site name="tip" pos="0 0 -.5"/></body>
  </body></worldbody>
  <actuator><motor joint="x" ctrlrange="-5 5"/></actuator>{more}
</mujoco>"""
paths = pytest.mark.parametrize("path", [lambda system: system, MuJoCoSystem.compile], ids=["mujoco", "compiled"])
CLOTH = """<worldbody><flexcomp name="cloth" type="grid" count="2 2 1" spacing=".1 .1 .1" dim="2" pos="0 0 1">
  <contact ipc="true"/><edge equality="true"/></flexcomp></worldbody>"""
PUSH = torch.ones(1, 10, 1)


def slider(mass=1, integrator="Euler", flags="", joint="", more=""):
    return SLIDER.format(mass=mass, integrator=integrator, flags=flags, joint=joint, more=more)


def position(x, u):
    return x[:, 0]


def by_mujoco(model, controls):
    data = mujoco.MjData(model)
    for data.ctrl in controls:
        mujoco.mj_step(model, data)
    return np.concatenate([data.qpos, data.qvel])


@paths
def test_a_slider_follows_a_mocap_body(path):
    system = path(
        MuJoCoSystem(
            slider(), lambda x, u: (x[:, 0] - x[:, 4]) ** 2 + 0.02 * x[:, 2] ** 2, sensors=["target"], substeps=2
        )
    )
    mpc = VIMPC(system, samples=64, horizon=15)
    assert run_episode(mpc, 60).states[-1, 0] == pytest.approx(0.5, abs=0.05)
    system.set_mocap("target", [-0.5, 0, 0])
    assert run_episode(mpc, 60).states[-1, 0] == pytest.approx(-0.5, abs=0.05)


@paths
def test_an_mjdata_is_a_state_and_brings_its_mocap_poses(path):
    system = path(MuJoCoSystem(slider(), lambda x, u: x[:, 0] + x[:, 4], sensors=["flag"]))
    data = mujoco.MjData(mujoco.MjModel.from_xml_string(slider()))
    data.qpos[0], data.mocap_pos[0], data.mocap_quat[0] = 2.0, [10, 0, 0], [1, 0, 1, 0]  # the flag points along x
    mpc = VIMPC(system, samples=4, horizon=1)
    mpc.command(data)
    assert mpc.last.costs.tolist() == pytest.approx([2 + 10 + 1] * 4)
    system.set_mocap("target", [20, 0, 0])
    assert system.rollout_costs([0] * 4, PUSH[:, :1]).item() == pytest.approx(21)
    system.set_mocap("target", [20, 0, 0], [2, 0, 0, 0])
    assert system.rollout_costs([0] * 4, PUSH[:, :1]).item() == pytest.approx(20)
    assert MuJoCoSystem(slider(), position, initial_state=data, sensors="target").observe(data).tolist()[::4] == [2, 10]


@paths
@pytest.mark.parametrize(
    "edit",
    [
        lambda model: np.multiply(model.body_mass, 10, out=model.body_mass),
        lambda model: setattr(model.opt, "gravity", [3, 0, -5]),
        lambda model: setattr(model.opt, "timestep", 0.01),
        lambda model: setattr(model.joint("x"), "damping", 4.0),
        lambda model: setattr(model.actuator(0), "ctrlrange", [-9, 9]),
    ],
    ids=["mass", "gravity", "timestep", "damping", "range"],
)
def test_the_next_rollout_uses_an_edit_of_the_model(path, edit):
    system, model = path(MuJoCoSystem(slider(), position)), mujoco.MjModel.from_xml_string(slider())
    before = system.rollout_states([0] * 4, 8 * PUSH)[0, -1]
    edit(system.model), edit(model)
    mujoco.mj_setConst(model, mujoco.MjData(model))
    after = system.rollout_states([0] * 4, 8 * PUSH)[0, -1]
    np.testing.assert_allclose(after, by_mujoco(model, 8 * PUSH[0]), atol=1e-4)
    np.testing.assert_allclose(system.step([0] * 4, [8.0]), by_mujoco(model, 8 * PUSH[0, :1]), atol=1e-5)
    assert (after - before).abs().max() > 0.05 and system.dt == pytest.approx(model.opt.timestep)


def test_a_colour_is_no_edit_a_mocap_body_moves_and_what_cannot_be_followed_is_refused():
    mesh = '<asset><mesh name="m" vertex="0 0 0 1 0 0 0 1 0 0 0 1"/></asset>'
    system = MuJoCoSystem(slider(more=mesh), position, sensors=["target"])
    system.model.geom_rgba[0] = 0.1
    assert system.observe([0] * 4)[4] == 0.5 and system.physics.edition == 0
    system.model.body("target").pos[0] = 3
    assert system.observe([0] * 4)[4] == 3
    with pytest.raises(ValueError, match="read-only"):
        system.model.mesh_vert[0] = 5
    for name, value in {"model": copy.copy(system.model), "substeps": 9, "engine": "warp"}.items():
        with pytest.raises(AttributeError, match="build a new system"):
            setattr(system, name, value)
    ball = "<mujoco><worldbody><body><joint name='a'/><geom size='1'/></body></worldbody>"
    ball += "<actuator><motor joint='a'/></actuator></mujoco>"
    system = MuJoCoSystem(ball, position)
    system.model.body_ipos[1, 0] = 0.3
    for _ in range(2):
        with pytest.raises(ValueError, match="Edit an MjSpec"):
            system.step([0, 0], [0])


@paths
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda system: pickle.loads(pickle.dumps(system))])
def test_a_copy_of_a_used_system_has_its_own_model_and_watches_it(path, duplicate):
    system = path(MuJoCoSystem(slider(), position))
    first = system.rollout_costs([0] * 4, PUSH)
    system.model.body_mass[:] *= 2
    twin = duplicate(system)
    twin.model.body_mass[:] *= 2
    ratios = [(first / each.rollout_costs([0] * 4, PUSH)).item() for each in (system, twin)]
    assert ratios == pytest.approx([2, 4], rel=0.01)


def test_an_mjspec_is_a_model_and_is_left_alone():
    spec = mujoco.MjSpec.from_string(slider())
    system, spec.body("cart").geoms[0].mass = MuJoCoSystem(spec, position), 50
    np.testing.assert_allclose(
        system.rollout_states([0] * 4, PUSH)[0, -1],
        by_mujoco(mujoco.MjModel.from_xml_string(slider()), PUSH[0]),
        atol=1e-6,
    )


STANDER = """<mujoco><option timestep="0.004" integrator="implicitfast"/>
  <default><joint axis="0 1 0" armature=".05"/><geom type="capsule" size=".04" conaffinity="0"/>
    <position kp="300" kv="20" ctrlrange="-2 2"/></default>
  <worldbody><geom type="plane" size="1 1 1" conaffinity="1"/><body name="goal" mocap="true"/>
    <body name="trunk" pos="0 0 .84"><joint type="slide" axis="1 0 0" armature="0"/>
      <joint name="height" type="slide" axis="0 0 1" armature="0"/><joint armature="0"/><geom fromto="0 0 0 0 0 .4"/>
      <body><joint name="hip"/><geom fromto="0 0 0 0 0 -.4"/>
        <body pos="0 0 -.4"><joint name="knee"/><geom fromto="0 0 0 0 0 -.4"/>
          <body pos="0 0 -.4" euler="0 40 0"><joint name="ankle"/><geom fromto="-.15 0 0 .15 0 0"/></body>
  </body></body></body></worldbody>
  <actuator><position joint="hip"/><position joint="knee"/><position joint="ankle"/></actuator>
  <keyframe><key name="home" qpos="0 -.036 0 -.3 .6 -.998" ctrl="-.3 .6 -.998" mpos="1 2 3"/></keyframe>
</mujoco>"""


@paths
def test_a_robot_starts_at_its_keyframe_and_stays_standing(path):
    def cost(x, u):
        return (x[:, :3] - torch.tensor([0, -0.036, 0])).square().sum(1) + 0.01 * x[:, 6:9].square().sum(1)

    system = path(MuJoCoSystem(STANDER, cost, initial_state="home", substeps=5, sensors=["goal"]))
    mpc, home = VIMPC(system, samples=64, horizon=15), system.model.key("home")
    np.testing.assert_allclose(system.observe(system.initial_state), [*home.qpos, *home.qvel, 1, 2, 3], rtol=1e-6)
    np.testing.assert_allclose(mpc.plan, np.tile(home.ctrl, (15, 1)), rtol=1e-6)
    assert run_episode(mpc, 75).states[:, system.index("height")].min() > -0.2
    limp = MuJoCoSystem(STANDER, cost, initial_state="home", resting_control=0.0, substeps=5)
    assert limp.rollout_states(limp.initial_state, limp.resting_control.expand(1, 75, 3))[0, -1, 1] < -0.5


@paths
@pytest.mark.parametrize("integrator", ["Euler", "RK4"])
def test_sites_bodies_and_sensors_are_read_in_the_same_state_and_found_by_name(path, integrator):
    model = mujoco.MjModel.from_xml_string(
        slider(integrator=integrator, more='<sensor><jointvel name="rate" joint="swing"/></sensor>')
    )
    weights = torch.linspace(1, 2, 14)
    system = path(
        MuJoCoSystem(
            model,
            lambda x, u: x @ weights,
            lambda x: 3 * x @ weights,
            sensors=["pole", "rate", "tip", "cart"],
            substeps=2,
        )
    )
    states, data, seen = system.rollout_states([0, 1, 0, 2], PUSH)[0], mujoco.MjData(model), []
    for state in states:
        data.qpos, data.qvel = state[:2], state[2:]
        mujoco.mj_forward(model, data)
        seen.append([*state, *data.body("pole").xpos, data.qvel[1], *data.site("tip").xpos, *data.body("cart").xpos])
    costs = np.array(seen) @ weights.numpy()
    assert system.rollout_costs(states[0], PUSH).item() == pytest.approx(costs.sum() + 2 * costs[-1], rel=1e-5)
    np.testing.assert_allclose(system.observe(states[-1])[system.index("tip")], data.site("tip").xpos, atol=1e-6)
    found = [system.index("rate"), system.index("swing"), system.index("x", velocity=True)]
    assert found == [slice(7, 8), slice(1, 2), slice(2, 3)]


def test_the_columns_of_a_free_joint():
    free = slider().replace(
        "</worldbody>", '<body><freejoint name="ball"/><geom size="1" pos="9 0 0"/></body></worldbody>'
    )
    system = MuJoCoSystem(free, position)
    assert (system.index("ball"), system.index("ball", velocity=True)) == (slice(2, 9), slice(11, 17))


def test_compiled_costs_follow_attributes_set_on_either_form_and_may_stop_compiling():
    class Task(MuJoCoSystem):
        def __init__(self):
            self.goal, self.shape = 1.0, torch.square
            super().__init__(slider(), lambda x, u: self.shape(x[:, self.index("x")] - self.goal))

    compiled = (task := Task()).compile()
    for changed, goal in ((task, 2.0), (compiled, -3.0)):
        changed.goal = goal
        assert compiled.rollout_costs([0] * 4, 0 * PUSH).item() == pytest.approx(10 * goal**2)
    compiled.shape = torch.lgamma
    with pytest.warns(UserWarning, match="costs stay in PyTorch"):
        assert compiled.rollout_costs([0] * 4, 0 * PUSH).item() == pytest.approx(10 * math.log(2))


def test_a_cost_that_mixes_its_samples_earns_a_warning():
    mpc = VIMPC(MuJoCoSystem(slider(), lambda x, u: (x - x.mean(0)).square().sum(1)), samples=8, horizon=3, warmup=3)
    with pytest.warns(UserWarning, match="samples depend on each other"):
        mpc.command([0] * 4)


@paths
def test_a_cost_of_nan_is_blamed_and_not_the_time_step(path):
    mpc = VIMPC(path(MuJoCoSystem(slider(), lambda x, u: (x[:, 0] - 9).sqrt())), samples=8, horizon=3)
    with pytest.raises(RolloutsFailed, match="No rollout diverged, so check running_cost") as error:
        mpc.command([0] * 4)
    assert "time step" not in str(error.value)


@paths
def test_each_sample_costs_the_worse_of_two_models(path):
    def cost(x, u):
        return (x[:, 0] - x[:, 4]) ** 2

    system = path(MuJoCoSystem([slider(1), slider(3)], cost, sensors=["target"]))
    alone = [MuJoCoSystem(slider(mass), cost, sensors=["target"]) for mass in (1, 3)]
    mpc = VIMPC(system, policy=Gaussian(), samples=40, horizon=20, risk="worst")
    for each in (system, *alone):
        each.set_mocap("target", [0.02, 0, 0])
    for _ in range(2):
        mpc.command([0] * 4)
        costs = torch.stack([each.rollout_costs([0] * 4, mpc.last.controls) for each in alone])
        torch.testing.assert_close(mpc.last.costs, costs.amax(0))
        assert 0 < costs.argmax(0).float().mean() < 1
        system.models[1].model.body_mass[2] = alone[1].model.body_mass[2] = 0.5
    assert torch.equal(system.step([0] * 4, [1.0]), alone[0].step([0] * 4, [1.0])) and system.rollouts >= 160


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: MuJoCoSystem(slider(), position, sensors=["top"]),
            "Did you mean 'tip'.*world, target, cart, pole, flag, tip",
        ),
        (lambda: MuJoCoSystem(slider(), position).index("tip"), "among `sensors`.*x, swing"),
        (lambda: MuJoCoSystem(slider(), position, initial_state="home"), "no named one"),
        (lambda: MuJoCoSystem(STANDER, position, initial_state="hom"), "Did you mean 'home'"),
        (lambda: MuJoCoSystem(slider(), position).set_mocap("cart", [0, 0, 0]), "mocap body 'cart'.*from: target"),
        (lambda: MuJoCoSystem(slider(), position).set_mocap("target", 0.5), r"position must have shape \(3,\)"),
        (lambda: MuJoCoSystem(slider(), position).set_mocap("target", [math.nan, 0, 0]), "finite poses"),
        (lambda: MuJoCoSystem(slider(), position).set_mocap("target", [0, 0, 0], [0] * 4), "not 0"),
        (lambda: Franka().set_mocap("target", [0, 0, 0]), "no mocap body"),
        (lambda: Franka().step(mujoco.MjData(mujoco.MjModel.from_xml_string(slider())), [0] * 7), "state must have"),
        (lambda: MuJoCoSystem([slider(), STANDER], position), "same joints"),
        (lambda: MuJoCoSystem([slider(), slider().replace("0.02", "0.01")], position), "same time step"),
        (lambda: MuJoCoSystem([], position), "empty"),
        (
            lambda: MuJoCoSystem(slider(joint='stiffness="100" damping="20" springyield="0.01"'), position),
            "springyield",
        ),
        (lambda: MuJoCoSystem(slider(integrator="discrete", flags='<flag ipc="enable"/>'), position), "flag ipc"),
        (lambda: MuJoCoSystem(slider(integrator="discrete", more=CLOTH), position), "remembers more.*IPC"),
    ],
)
def test_bad_input_is_named(build, message, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # where MuJoCo logs that a flag is deprecated
    with pytest.raises(ValueError, match=message):
        build()


class Logged(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action)


def test_a_wrapper_that_changes_actions_is_named():
    env = gymnasium.make("InvertedPendulum-v5")
    for wrapped in (wrappers.RescaleAction(env, -1, 1), wrappers.MaxAndSkipObservation(env, 2)):
        with pytest.raises(ValueError, match=type(wrapped).__name__):
            system_from_env(wrappers.TimeLimit(wrapped, 5), position)
        with pytest.warns(UserWarning, match=type(wrapped).__name__):
            run_env(VIMPC(system_from_env(env.unwrapped, position), samples=4, horizon=2), wrapped, 1)
    with pytest.warns(UserWarning, match="Logged"):
        system_from_env(Logged(env), position)


@pytest.mark.filterwarnings("error")
def test_harmless_wrappers_give_the_plant_the_planned_control():
    env = gymnasium.make("InvertedPendulum-v5")
    for wrapper in (
        wrappers.ClipAction,
        wrappers.NormalizeObservation,
        wrappers.NormalizeReward,
        wrappers.RecordEpisodeStatistics,
    ):
        env = wrapper(env)
    episode = run_env(VIMPC(system_from_env(env, position), samples=4, horizon=2), env, 2)
    assert env.unwrapped.data.ctrl == episode.controls[-1].numpy() != 0


class Chaser(Franka):
    def build(self):
        spec = super().build()
        spec.worldbody.add_body(name="target", mocap=True, pos=[0.5, 0, 0]).add_site(name="flag", pos=[0, 0, 1])
        return spec


@pytest.mark.xdist_group("warp")
def test_warp_has_mocap_bodies_sites_edits_and_reports_every_overflow(monkeypatch):
    flags = pytest.importorskip("mujoco_warp").OverflowType
    model = Chaser().model
    names = ["flag", model.sensor(0).name, model.body(5).name or "world", "target"]
    exact, warp = (
        MuJoCoSystem(model, lambda x, u: x @ torch.linspace(1, 2, 26), sensors=names, engine=e, device="cpu")
        for e in ("mujoco", "warp")
    )
    start, controls, costs = Chaser().initial_state, torch.ones(2, 3, 7), []
    for change in (
        lambda s: None,
        lambda s: s.set_mocap("target", [-0.5, 0, 0], [1, 1, 0, 0]),
        lambda s: s.model.actuator_gainprm.__imul__(3),
    ):
        change(exact), change(warp)
        costs.append(warp.rollout_costs(start, controls))
        torch.testing.assert_close(costs[-1], exact.rollout_costs(start, controls), rtol=1e-3, atol=1e-3)
    assert torch.stack(costs).diff(dim=0).abs().min() > 0.1
    worlds = warp.physics._worlds[2]
    roll = worlds.roll
    for flag in (flags.HFIELD, flags.CONTACT_MATCH, flags.TACTILE, flags.EPA_HORIZON):
        overflow = np.array([0, flag | flags.ITERATIONS], np.int32)  # no small scene overflows these
        monkeypatch.setattr(worlds, "roll", lambda *args, o=overflow: (roll(*args), worlds.data.overflow.assign(o))[0])
        with pytest.warns(RuntimeWarning) as caught:
            assert warp.rollout_costs(start, controls).isinf().tolist() == [False, True]
        assert f"overflowed ({flag.name})" in str(caught[0].message)


URDF = """<robot name="arm">
  <link name="base"/>
  <link name="rod">
    <inertial><mass value="1"/><inertia ixx="2" iyy="2" izz="2" ixy="0" ixz="0" iyz="0"/></inertial>
  </link>
  <joint name="shoulder" type="revolute">
    <parent link="base"/><child link="rod"/><axis xyz="0 0 1"/><limit lower="-3" upper="3" effort="5" velocity="9"/>
  </joint>
</robot>"""


def test_a_urdf_gets_its_motors_in_one_line(tmp_path):
    (path := tmp_path / "arm.urdf").write_text(URDF)
    with pytest.raises(ValueError, match=r"no actuator.*add_motors\(path\)"):
        MuJoCoSystem(path, position)
    for source, limit, torque in ((path, None, 5), (URDF, 2.0, 2)):
        system = MuJoCoSystem(add_motors(source, limit), position)
        assert system.control_max.tolist() == [torque] == (-system.control_min).tolist()
        assert system.step([0, 0], [9])[1] == pytest.approx(torque / 2 * system.dt)
    assert MuJoCoSystem(add_motors(URDF.replace('effort="5" ', "")), position).control_max.isinf().all()
    with pytest.raises(ValueError, match="limit must be above 0"):
        add_motors(path, [1, 2])


def test_a_user_sensor_earns_a_warning():
    spec = add_motors(URDF)
    spec.add_sensor(name="height", type=mujoco.mjtSensor.mjSENS_USER, dim=1)
    with pytest.warns(UserWarning, match="'height' is a <user> sensor, and reads 0"):
        MuJoCoSystem(spec, position, sensors=["height"])
