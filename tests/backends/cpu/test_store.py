"""Whatever state the compiled kernels' files are in, the tuned path draws."""

import itertools
import re
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from oracles import ROOT, needs_posix, run_python

import gpufields as gf

#: Runs some code, and prints how many kernels were loaded, and how many were compiled.
COUNTED = """
from unittest import mock
from gpufields._backends.cpu import machine
with mock.patch.object(machine, "load", wraps=machine.load) as load:
    with mock.patch.object(machine, "object_code", wraps=machine.object_code) as compiler:
        exec({!r})
print(load.call_count - compiler.call_count, compiler.call_count)
"""


@pytest.fixture
def run(tmp_path):
    def run(code):
        printed = run_python(COUNTED.format(code), cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        return tuple(map(int, printed.split()[-2:]))

    return run


def draw(dtype="float64"):
    """Code that needs one kernel, and checks its result."""
    call = f"gf.Sampler(gf.Nugget(), gf.Grid(9), method='standard', dtype={dtype!r}).noise(0)[3]"
    return f"import gpufields as gf\nassert {call} == {float(eval(call, {'gf': gf}))}"


@pytest.mark.slow
def test_the_readmes_first_command_from_an_empty_and_a_damaged_cache(run, tmp_path):
    flags = shlex.split(re.search(r"bin/gpufields (sample .*)", (ROOT / "README.md").read_text("utf-8"))[1])
    code = f"from gpufields._cli import main\nassert main({[*flags, '--seed', '0']}) == 0"
    loaded, kernels = run(code)
    assert loaded == 0 and kernels >= 4
    picture = (tmp_path / "field.png").read_bytes()
    damages = (
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:300] + bytes(200) + data[500:],
        lambda data: data[:9],
    )
    for path, damage in zip((tmp_path / "cache").rglob("*.nbc"), itertools.cycle(damages)):
        path.write_bytes(damage(path.read_bytes()))
    assert run(code) == (0, kernels) and (tmp_path / "field.png").read_bytes() == picture
    assert run(code) == (kernels, 0) and (tmp_path / "field.png").read_bytes() == picture


@pytest.mark.slow
@needs_posix
def test_a_full_disk(run, tmp_path):
    assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))\n" + draw()) == (0, 1)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.slow
@needs_posix
def test_a_fork_while_another_thread_compiles(tmp_path):
    code = f"""
        import os, signal, threading, time
        from gpufields._backends.cpu import machine
        compiling, compile_now = threading.Event(), machine.object_code

        def compile_slowly(module):
            compiling.set()
            time.sleep(0.5)
            return compile_now(module)

        machine.object_code = compile_slowly
        threading.Thread(target=exec, args=({draw("float32")!r}, {{}})).start()
        compiling.wait()
        if not (child := os.fork()):
            signal.alarm(30)
            exec({draw("float64")!r})
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
    """
    run_python(code, NUMBA_CACHE_DIR=str(tmp_path))


@pytest.mark.slow
def test_processes_that_save_at_once_keep_their_kernels_apart(run, tmp_path):
    with ThreadPoolExecutor() as pool:
        list(pool.map(run, [draw("float32"), draw("float64")]))
    assert run(draw("float32") + "\n" + draw("float64")) == (2, 0)
    shutil.copy(*(tmp_path / "cache").rglob("*.nbc"))  # one signature's code under the other's name
    assert run(draw("float32") + "\n" + draw("float64")) == (1, 1)
