"""The Planner, on a clock that the tests drive. No test depends on how long anything really takes."""

import copy
import gc
import json
import math
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from time import monotonic, sleep

import jsonschema
import mujoco
import numpy as np
import pytest
import torch
from mcap.reader import make_reader
from mcap.writer import Writer

import tsallis_vimpc as tv
from tsallis_vimpc import VIMPC, Planner, PlannerWarning, TorchSystem, read_recording
from tsallis_vimpc.control.realtime import planner as planner_module
from tsallis_vimpc.control.realtime import recording
from tsallis_vimpc.experiments.fingerprint import Fingerprint
from tsallis_vimpc.systems.classic import Pendulum

Status = Planner.Status
DT, PATIENCE = 0.1, 120  # the second only ends a test that would hang


@pytest.fixture(autouse=True)
def no_unexpected_fault():
    with warnings.catch_warnings(action="error", category=PlannerWarning):
        yield


def point(goal=1.0, **options):
    """It moves at the speed that it is told, so its model is exact for any part of a step."""
    options = {"control_min": -2, "control_max": 2, "dt": DT} | options
    return TorchSystem(lambda x, u: x + DT * u, lambda x, u: (x[:, 0] - goal) ** 2, 1, 1, **options)


def small(system, kind=VIMPC, **options):
    return kind(system, **{"samples": 32, "horizon": 8, "warmup": 3} | options)


def tick(planner, state, time):
    """One period of a loop in lock step."""
    planner.observe(state, time)
    assert planner.wait(PATIENCE)
    return planner.control(time)


class Held(VIMPC):
    """A controller whose commands end when the test says so. `starts` has the state from which each one planned."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.entered, self.released, self.starts = queue.SimpleQueue(), queue.SimpleQueue(), []

    def __getstate__(self):
        return super().__getstate__() | {"entered": None}

    def command(self, state, **options):
        control = super().command(state, **options)
        if self.entered is not None:
            self.starts.append(self.last.starts[0].tolist())
            self.entered.put(None)
            self.released.get(timeout=PATIENCE)
        return control


class Loop:
    """A loop with a `period`, in which each plan takes so many `ticks`. A `Held` controller makes that exact."""

    def __init__(self, planner, period, ticks):
        self.planner, self.period, self.ticks = planner, period, ticks
        self.count, self.due, self.begun = 0, None, []

    def tick(self, state, age=0.0):
        planner, time = self.planner, self.count * self.period
        if self.count == self.due:
            self.finish()
        control = planner.control(time).item()
        if self.due is None and state is not None:
            planner.observe(state, time - age)
            planner.mpc.entered.get(timeout=PATIENCE)
            self.due = self.count + self.ticks
            self.begun.append(self.count)
        self.count += 1
        return control

    def finish(self):
        if self.due is not None:
            self.planner.mpc.released.put(None)
            assert self.planner.wait(PATIENCE)
        self.due = None


@pytest.mark.parametrize(
    ("compiled", "options"),
    [
        (False, {}),
        (True, {}),
        (True, {"max_change": 0.5, "delay": 2}),
        (False, {"policy": tv.GaussianMixture(), "weighting": tv.MPPI(), "max_change": 0.5}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_in_lock_step_it_gives_the_controls_of_the_plain_controller(compiled, options):
    system = Pendulum().compile() if compiled else Pendulum()
    episode = tv.run_episode(small(system, **options), 8)
    with Planner(small(system, **options)) as planner:
        controls = [tick(planner, state, 1e6 + step * system.dt) for step, state in enumerate(episode.states[:-1])]
        assert planner.status is Status.FOLLOWING and planner.latency == 0
    torch.testing.assert_close(torch.stack(controls), episode.controls, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("ticks", "age", "late", "options", "interpolation"),
    [
        (1, 0, 0, {}, "hold"),
        (5, 0, 0, {}, "linear"),
        (13, 3, 5, {}, "hold"),
        (19, 1, 3, {"max_change": 0.7}, "hold"),
        (11, 2, 19, {"max_change": 0.7, "delay": 2}, "linear"),
    ],
)
def test_each_plan_starts_from_where_the_plant_then_really_is(ticks, age, late, options, interpolation):
    """A tick is an eighth of a step. Planning takes `ticks`, states are `age` old, and controls act `late`."""
    period, goal = DT / 8, torch.tensor(1.0)
    mpc = small(point(goal), Held, **options)
    with Planner(mpc, delay=late * period - mpc.delay * DT, interpolation=interpolation) as planner:
        loop, path, sent = Loop(planner, period, ticks), [0.0], []
        for count in range(180):
            goal.fill_(1.0 if count < 90 else -1.0)
            sent.append(loop.tick([path[max(count - age, 0)]], age * period))
            path.append(path[-1] + period * (sent[count - late] if count >= late else 0.0))
        loop.finish()
        assert planner.latency == pytest.approx(ticks * period) and planner.status is Status.FOLLOWING
    pairs = [(start[0], begun + ticks + late) for start, begun in zip(mpc.starts, loop.begun, strict=True)]
    predicted, real = zip(*[(start, path[count]) for start, count in pairs[3:] if count < len(path)], strict=True)
    assert np.ptp(real) > 0.3
    np.testing.assert_allclose(predicted, real, atol=1e-5)


@pytest.mark.parametrize("told", [True, False])
def test_a_mass_settles_under_a_delay_of_two_and_a_half_steps_only_if_the_planner_is_told(told):
    system = TorchSystem(
        lambda x, u: x + DT * torch.cat([x[:, 1:] + DT / 2 * u, u], 1),
        lambda x, u: x[:, 0] ** 2 + 0.02 * x[:, 1] ** 2, 2, 1, None, -2, 2, dt=DT,
    )  # fmt: skip
    period, (position, speed), forces, errors = DT / 2, (0.5, 0.0), [0.0] * 5, []
    with Planner(small(system, Held), delay=2.5 * DT * told) as planner:
        loop = Loop(planner, period, ticks=3)
        for _ in range(120):
            forces.append(loop.tick([position, speed]))
            position, speed = position + period * (speed + period / 2 * forces[-6]), speed + period * forces[-6]
            errors.append(abs(position))
        loop.finish()
    assert max(errors[-30:]) < 0.02 if told else max(errors[-30:]) > 0.1


def test_an_angle_that_the_model_wraps_is_not_averaged_across_the_jump():
    system = TorchSystem(
        lambda x, u: (x + 0.2 + math.pi) % (2 * math.pi) - math.pi, lambda x, u: u[:, 0] ** 2, 1, 1, dt=DT
    )
    with Planner(mpc := small(system), delay=0.4 * DT) as planner:
        tick(planner, [3.1], 0.0)
        assert math.cos(mpc.last.starts.item() - 3.18) > math.cos(0.1)
        tick(planner, [1.0], DT)
        assert mpc.last.starts.item() == pytest.approx(1.08)


def test_the_estimate_of_a_disturbance_is_part_of_the_prediction():
    with Planner(small(point(0.0), disturbance_gain=0.3), delay=2.5 * DT) as planner:
        position, sent = 0.0, [0.0] * 3
        for step in range(60):
            sent.append(tick(planner, [position], step * DT).item())
            position += DT * ((sent[-4] + sent[-3]) / 2 + 0.5)
    assert abs(position) < 0.02  # the drift during the delay alone is 0.125


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_the_limits_hold_across_plans_faults_and_an_irregular_clock(interpolation):
    warnings.simplefilter("ignore", PlannerWarning)
    goal, random = torch.tensor(5.0), np.random.default_rng(0)
    mpc = small(point(goal, control_min=-1, control_max=0.7), max_change=0.4)
    times = np.cumsum(random.choice([0, 0.003, 0.02, 0.15], 600, p=[0.1, 0.3, 0.55, 0.05]))
    controls, statuses = [], set()
    with Planner(mpc, safe_control=-0.2, interpolation=interpolation, timeout=0.3) as planner:
        for count, time in enumerate(times):
            if count % 200 < 150 and count % 8 == 0:
                goal.fill_(5.0 if count % 100 < 50 else -5.0)
                mpc.plan = torch.full((8, 1), random.uniform(-1, 1))
                tick(planner, [0.0], time)
            controls.append(planner.control(time).item())
            statuses.add(planner.status)
    assert statuses >= {Status.FOLLOWING, Status.STALE}
    assert -1 <= min(controls) < -0.9 and 0.6 < max(controls) <= np.float32(0.7)
    assert (np.abs(np.diff(controls)) <= 0.4 * np.minimum(np.diff(times) / DT, 1) + 1e-6).all()


def test_a_slow_planner_uses_the_whole_rate_that_the_drive_has():
    """It follows each plan for three steps, so the controller's own last command is not what the drive has got."""
    system = TorchSystem(lambda x, u: x, lambda x, u: -u[:, 0], 1, 1, None, -9, 9, dt=DT)
    mpc = small(system, Held, max_change=0.1, iterations=5, policy=tv.Gaussian(1.0, mean=9.0), check_plan=False)
    with Planner(mpc, proposals=lambda state, time: torch.full((8, 1), 9.0)) as planner:
        loop = Loop(planner, DT, ticks=3)
        controls = [loop.tick([0.0]) for _ in range(30)]
        loop.finish()
    assert np.diff(controls[12:]).min() > 0.09


def test_a_loop_at_the_models_rate_reads_each_step_once_in_spite_of_jitter():
    with Planner(mpc := small(point(0.3)), timeout=9) as planner:
        first = tick(planner, [0.0], 0.0)
        rest = [planner.control((step + 0.02 * (-1) ** step) * DT) for step in range(1, 8)]
    assert torch.equal(torch.stack([first, *rest]), mpc.plan)


def test_when_states_stop_it_gives_the_safe_control_and_resumes_only_with_a_new_plan():
    with Planner(mpc := small(point(9.0), Held), safe_control=-0.5, timeout=0.25) as planner:
        loop = Loop(planner, DT, ticks=1)
        assert loop.tick(None) == -0.5 and planner.status is Status.WAITING and not planner.status.fault
        assert [loop.tick(state) > 0 for state in ([0.0], None, None)] == [False, True, True]
        with pytest.warns(PlannerWarning, match="no state"):
            assert loop.tick(None) == -0.5
        assert planner.status is Status.STALE and planner.status.fault
        assert [loop.tick([0.0]), planner.control(5.1 * DT)] == [-0.5, -0.5]  # the old plan has steps left
        assert planner.status is Status.STALE
        assert loop.tick(None) == mpc.plan[1] > 0 and planner.status is Status.FOLLOWING


def test_states_on_another_clock_are_noticed():
    with Planner(small(point())) as planner, pytest.warns(PlannerWarning, match="no state has a time within"):
        assert tick(planner, [0.0], 1000.0) > 0
        planner.observe([0.0], 2000.0)
        assert planner.control(1000.1) == 0


def test_while_a_plan_hangs_control_answers_and_the_old_plan_runs_out(monkeypatch):
    monkeypatch.setattr(planner_module, "CLOSING_SECONDS", 0.01)
    planner = Planner(mpc := small(point(9.0), Held), safe_control=-0.5)
    mpc.released.put(None)
    tick(planner, [0.0], 0.0)
    plan = mpc.plan
    for step in range(1, 8):
        planner.observe([0.0], step * DT)
        assert planner.control(step * DT) == plan[step] and planner.status is Status.FOLLOWING
    assert not planner.wait(0)
    with pytest.warns(PlannerWarning, match="run out"):
        assert planner.control(8 * DT) == -0.5 and planner.status is Status.EXPIRED
    for _ in range(2):
        mpc.entered.get(timeout=PATIENCE)
    with pytest.warns(PlannerWarning, match="still not finished"):
        planner.close()
    mpc.released.put(None)


@pytest.mark.parametrize(("ticks", "first_followed"), [(1, 1), (3, 9), (9, None)])
def test_a_first_plan_that_has_missed_its_beginning_is_not_followed(ticks, first_followed):
    with Planner(small(point(9.0), Held), timeout=9) as planner, warnings.catch_warnings(action="ignore"):
        loop = Loop(planner, DT, ticks)
        controls = [loop.tick([0.0]) for _ in range(20)]
        loop.finish()
        assert next((count for count, control in enumerate(controls) if control), None) == first_followed
        assert planner.status is (Status.FOLLOWING if first_followed else Status.EXPIRED)


@pytest.mark.parametrize(
    ("cost", "error"), [(lambda x, u: 1 / 0, ZeroDivisionError), (lambda x, u: x[:, 0] * math.nan, tv.RolloutsFailed)]
)
def test_a_failure_gives_the_safe_control_at_once_and_the_next_state_is_tried(cost, error):
    system = point(9.0, resting_control=-0.25)
    with Planner(small(system)) as planner:
        assert tick(planner, [0.0], 0.0) > 0
        sound, system.running_cost = system.running_cost, cost
        with pytest.raises(error):
            tick(planner, [0.0], DT)
        with pytest.warns(PlannerWarning) as caught:
            assert planner.control(DT) == -0.25
        assert error.__name__ in str(caught[0].message) and caught[0].filename == __file__
        assert planner.status is Status.FAILED and isinstance(planner.error, error)
        system.running_cost = sound
        assert tick(planner, [0.0], 2 * DT) > 0 and planner.status is Status.FOLLOWING


def test_a_failure_that_no_control_has_met_is_still_reported():
    planner = Planner(mpc := small(point()))
    mpc.system.control_max[0] = -5.0
    with pytest.raises(ValueError, match="undone"):
        tick(planner, [0.0], 0.0)
    planner.observe([0.0], DT)
    assert planner.wait(PATIENCE)
    with pytest.warns(PlannerWarning, match="undone"):
        planner.close()


def test_changes_take_effect_while_it_runs():
    with Planner(mpc := small(point(9.0))) as planner:
        assert tick(planner, [0.0], 0.0) > 1
        with planner.paused():
            mpc.system.control_max[0], mpc.horizon = 0.5, 3
            with pytest.raises(RuntimeError, match="never return"):
                planner.wait()
        assert planner.control(0.01) == 0.5
        planner.delay = 0.5 * DT
        tick(planner, [0.0], DT)
        assert mpc.last.starts.item() == pytest.approx(0.5 * 0.5 * DT)
        planner.safe_control, planner.timeout = [-1.5], 0.05
        with pytest.warns(PlannerWarning):
            assert planner.control(2 * DT) == -1.5
        with pytest.warns(UserWarning, match="Did you mean 'timeout'"):
            planner.time_out = 1
        with pytest.raises(AttributeError, match="build a new Planner"):
            planner.mpc = small(point())


def test_a_time_varying_cost_counts_from_the_start():
    system = TorchSystem(
        lambda x, u, t: x, lambda x, u, t: (u[:, 0] - t) ** 2, 1, 1, None, 0, 99, time_varying=True, dt=DT
    )
    asked = []

    def exact(state, time):
        asked.append(time)
        return torch.arange(8.0)[:, None] + round((time - 50.0) / DT)

    with Planner(small(system), start=50.0, delay=0.07, proposals=exact) as planner:
        assert tick(planner, [0.0], 52.0).item() == pytest.approx(21, abs=0.01)
    assert asked[-1] == pytest.approx(52.07)


def test_particles_an_ensemble_and_float64():
    system = tv.Ensemble([point(dtype=torch.float64), point(2.0, dtype=torch.float64)])
    with Planner(mpc := small(system), delay=0.5 * DT, safe_control=1.0) as planner:
        assert tick(planner, [[0.0], [0.2]], 0.0).dtype == torch.float64
    np.testing.assert_allclose(mpc.last.starts, [[0.05], [0.25]])
    with pytest.raises(ValueError, match="same dt"):
        Planner(small(tv.Ensemble([point(), point(dt=0.2)])))


def test_an_mjdata_is_copied_with_its_mocap_poses():
    model = mujoco.MjModel.from_xml_string("""
    <mujoco><option timestep="0.05" gravity="0 0 0"/><worldbody>
      <body name="goal" mocap="true"/><body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body>
    </worldbody><actuator><motor joint="x" ctrlrange="-1 1"/></actuator></mujoco>""")
    system = tv.MuJoCoSystem(model, lambda x, u: (x[:, 0] - x[:, 2]) ** 2, sensors=["goal"], substeps=2)
    data = mujoco.MjData(model)
    with Planner(small(system), delay=0.03) as planner:
        for step, goal in enumerate([3.0, 3.0, 3.0, -3.0, -3.0, -3.0, -3.0]):
            with planner.paused():
                data.mocap_pos[0, 0] = goal
                planner.observe(data, step * system.dt)
                data.mocap_pos[0, 0] = -goal
            planner.wait(PATIENCE)
            control = planner.control(step * system.dt)
            assert step not in (2, 6) or control * goal > 0
    batch = torch.ones(1, 2), torch.ones(1, 3, 1), None, 0
    assert torch.equal(system.simulate_states(*batch), system.simulate(*batch)[0])


def test_free_running_threads_keep_the_limits_and_the_memory_stays_bounded():
    warnings.simplefilter("ignore", PlannerWarning)
    planner, now, stop = Planner(small(point(9.0), max_change=0.5)), [0.0], threading.Event()

    def sense():
        while not stop.wait(0.002) and planner.status is not Status.CLOSED:
            planner.observe([0.0], now[0])

    (sensor := threading.Thread(target=sense, daemon=True)).start()
    controls = []
    with planner:
        tick(planner, [0.0], 0.0)
        for count in range(600):
            now[0] = 0.01 * count
            controls.append(planner.control(now[0]).item())
            if count % 100 == 0:
                planner.wait(PATIENCE)
        stop.set()
        sensor.join()
        assert planner.error is None and len(planner._follower.plans) < 20 and len(planner._follower._history) < 70
    assert np.abs(np.diff(controls)).max() <= 0.05 + 1e-6 and 0.5 <= max(controls) <= 2


def test_observe_and_control_never_hand_the_gil_to_another_thread(tmp_path):
    turns, stop, interval = [0], threading.Event(), sys.getswitchinterval()

    def compete():
        while not stop.wait(1e-5):
            turns[0] += 1

    mpc, state = small(point(), max_change=0.5), torch.zeros(1)
    with Planner(mpc, interpolation="linear", record=tmp_path / "run.mcap") as planner:
        tick(planner, state, 0.0)
        gc.collect(), gc.disable(), sys.setswitchinterval(PATIENCE)  # so only our own calls can let go of it
        try:
            threading.Thread(target=compete, daemon=True).start()
            before = turns[0]
            for count in range(900):
                planner.observe([0.0] if count % 2 else state, count * 1e-4)
                control = planner.control(count * 1e-4)
            after = turns[0]
        finally:
            stop.set(), gc.enable(), sys.setswitchinterval(interval)
    assert after == before and control.isfinite()


def test_closing_ends_the_threads_and_frees_the_controller(tmp_path):
    before, mpc = set(threading.enumerate()), small(point(9.0))
    with Planner(mpc, record=tmp_path / "run.mcap") as planner:
        assert not mpc.updates  # the rehearsal has left it alone
        tick(planner, [0.0], 0.0)
        with pytest.raises(RuntimeError, match="Another Planner"):
            Planner(mpc)
        for way in (copy.copy, copy.deepcopy, pickle.dumps):
            with pytest.raises(TypeError, match="owns a thread"):
                way(planner)
    assert set(threading.enumerate()) <= before
    with pytest.warns(PlannerWarning, match="closed"):
        assert planner.control(DT) == 0 and planner.status is Status.CLOSED
    planner.close()
    Planner(mpc).close()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("delay", -0.1), ("delay", math.nan), ("timeout", 0), ("timeout", "long"), ("safe_control", 3.0),
        ("safe_control", [0, 0]), ("safe_control", math.nan), ("interpolation", "cubic"), ("proposals", [[0.0]]),
    ],
)  # fmt: skip
def test_a_bad_setting_is_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        Planner(small(point()), **{name: value})
    with Planner(small(point())) as planner, pytest.raises((TypeError, ValueError), match=name):
        setattr(planner, name, value)


def test_bad_input_is_refused_and_changes_nothing():
    for mpc, message in [(small(point(dt=None)), "dt=0.05"), (small(point(), environments=2), "one robot")]:
        with pytest.raises(ValueError, match=message):
            Planner(mpc)
    with pytest.raises(TypeError, match="must be a VIMPC"):
        Planner(point())
    with Planner(small(point())) as planner:
        with pytest.raises(RuntimeError, match="observe"):
            planner.wait()
        control = tick(planner, 0.0, 5)
        for state, time, message in [
            ([math.nan], 6, "NaN"), ([0.0, 0.0], 6, "shape"), ("here", 6, "real numbers"), ([0.0], math.nan, "time"),
            ([0.0], None, "time"), ([0.0], 1e18, "steps after the start"),
        ]:  # fmt: skip
            with pytest.raises((TypeError, ValueError), match=message):
                planner.observe(state, time)
        for time, message in [(4.9, "monotonic"), (math.inf, "time")]:
            with pytest.raises(ValueError, match=message):
                planner.control(time)
        planner.control(5).zero_()
        assert planner.control(np.float64(5)) == control != 0


def test_dt_is_checked_shared_and_part_of_a_fingerprint_only_if_given():
    for bad in (0, -1, math.nan, "short"):
        with pytest.raises((TypeError, ValueError), match="dt"):
            point(dt=bad)
        with pytest.raises((TypeError, ValueError), match="dt"):
            Pendulum().dt = bad
    given, assigned = point(), point(dt=None)
    assert str(Fingerprint(given)) != str(Fingerprint(assigned)) and not hasattr(assigned, "dt")
    assigned.dt = DT
    assert str(Fingerprint(given)) == str(Fingerprint(assigned)) and copy.deepcopy(given).dt == DT

    class Own(TorchSystem):
        def __init__(self):
            self.dt = torch.tensor([0.1, 0.2])
            super().__init__(lambda x, u: x + self.dt * u, lambda x, u: x[:, 0], 2, 2)

    assert Own().step([0, 0], [1, 1]).tolist() == pytest.approx([0.1, 0.2])


@pytest.fixture
def recorded(tmp_path):
    """A file with three sound steps and a failed one, and the controls and costs that it should hold."""
    path, controls, costs = tmp_path / "run.mcap", [], []
    with warnings.catch_warnings(action="ignore"), Planner(mpc := small(point()), record=path) as planner:
        for step in range(3):
            controls.append(tick(planner, torch.tensor([0.25 * step]), step * DT - DT).tolist())
            costs.append(mpc.last.costs.min().item())
        mpc.system.running_cost = lambda x, u: 1 / 0
        with pytest.raises(ZeroDivisionError):
            tick(planner, [0.75], 2 * DT)
        controls.append(planner.control(2 * DT).tolist())
    return path, controls, costs


def test_a_recording_holds_the_run_and_mcaps_own_reader_opens_it(recorded):
    path, controls, costs = recorded
    run = read_recording(path)
    assert run.states.state.tolist() == [[0], [0.25], [0.5], [0.75]] and run.controls.control.tolist() == controls
    assert run.controls.status.tolist() == ["FOLLOWING"] * 3 + ["FAILED"] and run.plans.cost.tolist() == costs
    np.testing.assert_allclose(run.plans.start, [-DT, 0, DT])
    assert (
        (run.plans.seconds > 0).all() and "ZeroDivisionError" in run.errors.message[0] and run.settings["dt"] == "0.1"
    )
    with path.open("rb") as file:
        messages = list(make_reader(file, validate_crcs=True).iter_messages())
    assert len(messages) == 4 + 4 + 3 + 1 and messages[-1][2].log_time == 200_000_000
    for schema, _, message in messages:
        jsonschema.validate(json.loads(message.data), json.loads(schema.data))
    with pytest.raises(FileExistsError, match="never replaces"):
        Planner(small(point()), record=path)


def test_a_recording_that_was_cut_short_or_is_not_ours(recorded, monkeypatch):
    path, controls, _ = recorded
    whole = path.read_bytes()
    for back in (3, 70, 95):
        path.write_bytes(whole[: whole.rindex(b'"FAILED"') - back])
        with pytest.warns(RuntimeWarning, match="not finished"):
            assert read_recording(path).controls.control.tolist() == controls[:3]
    path.write_bytes(whole)
    monkeypatch.setattr(recording, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="later release"):
        read_recording(path)
    path.write_text("time,state\n0,0\n")
    with pytest.raises(ValueError, match="not an MCAP file"):
        read_recording(path)
    (other := Writer(str(path))).start()
    other.finish()
    with pytest.raises(ValueError, match="not recorded by a Planner"):
        read_recording(path)


def test_a_recording_reaches_the_disk_while_the_run_goes_on(tmp_path):
    with Planner(small(point()), record=tmp_path / "run.mcap") as planner, warnings.catch_warnings(action="ignore"):
        control, deadline = planner.control(0.5), monotonic() + PATIENCE
        while b"WAITING" not in (tmp_path / "run.mcap").read_bytes():
            assert monotonic() < deadline
            sleep(0.01)
        assert read_recording(tmp_path / "run.mcap").controls.control.tolist() == [control.tolist()]


@pytest.mark.parametrize("trouble", ["full", "slow"])
def test_a_failing_disk_ends_the_recording_and_not_the_run(tmp_path, monkeypatch, trouble):
    resume = threading.Event()

    def write(*arguments):
        if trouble == "full":
            raise OSError("No space left on device")
        resume.wait(PATIENCE)

    monkeypatch.setattr(Writer, "add_message", write)
    monkeypatch.setattr(recording, "LONGEST_QUEUE", 5 if trouble == "slow" else 99)
    with (
        pytest.warns(PlannerWarning, match="No space" if trouble == "full" else "behind"),
        Planner(small(point(9.0)), record=tmp_path / "run.mcap") as planner,
    ):
        assert all(tick(planner, [0.0], step * DT) > 0 for step in range(4))
        resume.set()


def test_a_program_that_forgets_to_close_ends_with_a_whole_recording(tmp_path):
    script = """
import sys
from tsallis_vimpc import VIMPC, Planner
from tsallis_vimpc.systems.classic import Pendulum
planner = Planner(VIMPC(Pendulum(), horizon=5), record=sys.argv[1])
planner.observe([3.0, 0.0], 0.0)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "run.mcap"], check=True, timeout=PATIENCE)
    with warnings.catch_warnings(action="error"):
        assert read_recording(tmp_path / "run.mcap").states.state.tolist() == [[3, 0]]
