"""The IR on its way to the processor: memory and calls, the cache, the thread pool, and Ctrl-C."""

import ctypes
import gc
import os
import signal
import sys
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from llvmlite import binding as llvm

from tsallis_vimpc import VIMPC, CompileError, TorchSystem
from tsallis_vimpc.compiler.fused import arguments_of
from tsallis_vimpc.compiler.ir import cache, machine_code, threads
from tsallis_vimpc.compiler.ir.expressions import F32, F64, I64, in_lane
from tsallis_vimpc.compiler.ir.functions import libm
from tsallis_vimpc.compiler.ir.machine_code import MachineCode, cache_key, load
from tsallis_vimpc.compiler.ir.program import Memory, Program
from tsallis_vimpc.compiler.ir.target import Target


def times(factor):
    program = Program(F32, ["x"])
    program.return_if(True, program.parameters["x"] * factor)
    return program.text()


def scaling(factor):
    return TorchSystem(lambda x, u: x * factor + u.sin(), lambda x, u: x[:, 0], 1, 1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TSALLIS_VIMPC_CACHE", str(tmp_path))
    return tmp_path


def test_lanes_can_gather_scatter_and_call_c():
    program = Program(F64, ["table", "places", "function"], lanes=4)
    table = Memory.at(program, program.parameters["table"], pitch=4)
    place = Memory.at(program, program.parameters["places"], pitch=4, kind=I64).load(0, 1)[0]
    value = table.load(place, 1)[0]
    table.store(place, -value)
    root = program.call(program.parameters["function"], in_lane(value.expr, 2), returns=F64)
    program.return_if(True, root)
    numbers, places = np.arange(24.0).reshape(6, 4), np.array([5, 0, 4, 1])
    expected = numbers.copy()
    expected[places, range(4)] *= -1
    half = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda x: x / 2)
    assert load(program.text())(numbers.ctypes.data, places.ctypes.data, ctypes.cast(half, ctypes.c_void_p).value) == 9
    assert np.array_equal(numbers, expected)


@pytest.mark.parametrize("buffer", ["costs", "scratch", "bounds", "starts", "controls", "noise"])
def test_a_kernel_refuses_a_buffer_that_is_one_number_short(buffer):
    system, controls = scaling(2.0).compile(), torch.zeros(3, 1, 32).permute(2, 0, 1)
    bound = system._engine.current()
    arguments = arguments_of(bound, system, torch.zeros(32, 1), controls, controls, 0)
    sizes = {"costs": 32, "scratch": 64, "bounds": 2, "starts": 32, "controls": 96, "noise": 96}
    for name, size in sizes.items():
        setattr(arguments, name, torch.zeros(size))
    bound.kernel.run(arguments)
    setattr(arguments, buffer, torch.zeros(sizes[buffer] - 1))
    with pytest.raises(ValueError, match=f"too small a buffer for its {buffer}"):
        bound.kernel.run(arguments)


def test_the_cache_is_used_and_is_never_stale(folder):
    found = [MachineCode(times(factor)) for factor in (2, 2, 3)]
    assert [(code(5), code.cached) for code in found] == [(10, False), (10, True), (15, False)]


def test_any_zeroed_block_of_a_cached_file_makes_it_compile_again(folder):
    text = scaling(0.123).compile()._engine.kernel.module
    MachineCode(text, True)
    path = folder / f"{cache.PREFIX}{cache_key(text, True, Target.host())}.bin"
    whole = path.read_bytes()
    for start in range(0, len(whole), 4096):
        path.write_bytes(whole[:start] + bytes(len(whole[start : start + 4096])) + whole[start + 4096 :])
        assert [MachineCode(text, True).cached for _ in range(2)] == [False, True]


def test_a_read_only_cache_is_read(folder, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError  # file modes would not stop root

    MachineCode(times(4))
    for owner, name in ((os, "utime"), (Path, "write_bytes"), (Path, "mkdir")):
        monkeypatch.setattr(owner, name, refuse)
    assert MachineCode(times(4)).cached and MachineCode(times(5))(2) == 10


def test_it_runs_with_no_home_or_with_a_file_for_a_cache(tmp_path, monkeypatch):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setattr(Path, "home", homeless)
    for name in ("TSALLIS_VIMPC_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    assert MachineCode(times(6))(2) == 12
    (tmp_path / "file").touch()
    monkeypatch.setenv("TSALLIS_VIMPC_CACHE", str(tmp_path / "file"))
    assert MachineCode(times(6))(2) == 12


def test_the_cache_drops_what_was_used_least_recently_and_nothing_else(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        cache.write_entry(key, bytes(1000))
        os.utime(folder / f"{cache.PREFIX}{key}.bin", (age, age))
    cache.read_entry("a")
    cache.write_entry("d", bytes(1000))
    assert [key for key in "abcd" if cache.read_entry(key)] == list("acd") and (folder / "notes.txt").exists()


def test_two_operating_systems_get_separate_entries():
    triples = ("x86_64-unknown-linux-gnu", "x86_64-pc-windows-msvc")
    assert len({cache_key(times(2), False, Target(triple, "haswell")) for triple in triples}) == 2


def test_the_code_of_a_dropped_system_is_freed():
    code = weakref.ref(scaling(0.321).compile()._engine.kernel.code)
    for factor in range(100, 100 + machine_code._recent.maxlen):
        load(times(factor))
    gc.collect()
    assert code() is None


def test_a_missing_c_function_is_a_compile_error_and_hypot_needs_none():
    program = Program(F64, ["numbers"], lanes=4)
    memory = Memory.at(program, program.parameters["numbers"], pitch=4)
    memory.store(0, libm("no_such_function", memory.load(0, 1)[0].expr))
    with pytest.raises(CompileError, match="needs no_such_function"):
        MachineCode(program.text())
    for dtype in (torch.float32, torch.float64):
        system = TorchSystem(torch.hypot, lambda x, u: x[:, 0], 1, 1, dtype=dtype).compile()
        huge = torch.finfo(dtype).max / 8
        assert "hypot" not in system._engine.kernel.module
        assert system.step([3 * huge], [4 * huge]).item() == pytest.approx(5 * huge)


def test_threads_that_do_not_help_are_dropped_for_longer_and_longer(monkeypatch):
    clock, tries, heuristic = SimpleNamespace(now=1.0), [], threads.ThreadingHeuristic()

    def slow_pool(job):
        tries.append(clock.now)
        clock.now += 0.01
        return job(1)

    def tick():
        clock.now += 1e-4
        return clock.now

    monkeypatch.setattr(threads, "time", SimpleNamespace(perf_counter=tick))
    monkeypatch.setattr(threads, "thread_pool", lambda size: SimpleNamespace(run=slow_pool))
    for _ in range(100):
        threads.start_job(load(times(0)), threads.JobArguments(), 1000, 2, heuristic)
        clock.now += 0.01
    assert 12 <= len(tries) <= 18 and (np.diff(tries[::3], 2) > 0).all()


def test_a_pool_that_is_only_level_gets_time_to_settle():
    heuristic = threads.ThreadingHeuristic()
    heuristic.alone.extend([1.0] * 3)
    for pace in [1.1] * 50 + [0.6] + [1.1] * 54:
        heuristic.note(pace)
    assert not heuristic.until
    heuristic.note(1.1)
    assert heuristic.until


def compile_with_interrupt(system, at):
    """Press Ctrl-C at line number `at` of all that `compile()` runs. Returns how many lines it ran."""
    lines = 0

    def count(frame, event, argument):
        nonlocal lines
        lines += 1
        if lines == at:
            signal.raise_signal(signal.SIGINT)
        return count

    before = sys.gettrace()
    sys.settrace(count)
    try:
        system.compile()
    finally:
        sys.settrace(before)
    return lines


def test_ctrl_c_at_any_moment_stops_a_compilation_and_the_next_one_works():
    compile_with_interrupt(scaling(1.5), None)
    total = compile_with_interrupt(scaling(1.5), None)
    for at in np.linspace(20, 0.95 * total, 40).astype(int):
        with pytest.raises(KeyboardInterrupt):
            compile_with_interrupt(scaling(1.5), at)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler and torch.is_grad_enabled()
        assert scaling(1.5).compile().step([2.0], [0.0]).item() == 3


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-macosx11.0", "x86_64-pc-windows-msvc"])
def test_a_whole_command_compiles_for_other_machines(triple):
    """The code cannot run here. This shows only that it asks for nothing that those machines lack."""
    mpc = VIMPC(scaling(0.5).compile(), samples=32, horizon=12)
    mpc.command([0.0])
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    magic_number = {"gnu": b"\x7fELF", "macosx11.0": b"\xcf\xfa\xed\xfe", "msvc": b"\x64\x86"}[triple.split("-")[-1]]
    for text in (mpc._native.workspace.compiled.text, mpc.system._engine.kernel.module):
        assert Target(triple).object_code(text).startswith((magic_number, b"\x7fELF"))
