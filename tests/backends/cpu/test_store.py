"""Whatever state the compiled kernels' files are in, the tuned path draws."""

import itertools
import os
import re
import shlex
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from oracles import ROOT, needs_posix, run_python

import gpufields as gf
from gpufields._backends.cpu import store

#: Runs some code, and prints how many kernels were loaded, and how many were compiled.
COUNTED = """
from unittest import mock
from llvmlite.binding import ExecutionEngine, TargetMachine

def counted(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))

with counted(ExecutionEngine, "add_object_file") as load:
    with counted(TargetMachine, "emit_object") as compiler:
        exec({!r})
print(load.call_count - compiler.call_count, compiler.call_count)
"""


@pytest.fixture
def run(tmp_path):
    def run(code, **environment):
        environment = {"GPUFIELDS_CACHE_DIR": str(tmp_path / "cache")} | environment
        printed = run_python(COUNTED.format(code), cwd=tmp_path, **environment)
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
    for path, damage in zip((tmp_path / "cache").rglob("*.kernel"), itertools.cycle(damages)):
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
def test_nowhere_to_write(run):
    assert run(draw(), GPUFIELDS_CACHE_DIR="", HOME=os.devnull, XDG_CACHE_HOME=os.devnull) == (0, 1)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """The file of one entry, saved under the most permissive umask."""
    monkeypatch.setenv("GPUFIELDS_CACHE_DIR", str(tmp_path))
    umask = os.umask(0)
    store.save("name", (), b"code")
    os.umask(umask)
    assert store.load("name", ()) == b"code"
    (path,) = tmp_path.glob("*/*")
    return path


@needs_posix
@pytest.mark.parametrize("mode", [0o720, 0o702])
def test_code_that_others_could_have_written_is_not_loaded(stored, mode):
    stored.chmod(mode)
    assert store.load("name", ()) is None
    store.save("name", (), b"new code")
    assert store.load("name", ()) == b"new code"
    stored.parent.chmod(mode)
    assert store.load("name", ()) is None
    assert "other users can write" in store.describe()


@needs_posix
def test_another_users_folder_is_not_used(stored, monkeypatch):
    other = os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: other)
    assert store.load("name", ()) is None
    store.save("other", (), b"code")
    assert list(stored.parent.iterdir()) == [stored]


@pytest.mark.skipif(sys.platform != "linux", reason="the folder is that of Linux")
def test_the_default_folder_is_in_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("GPUFIELDS_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    store.save("name", (), b"code")
    (path,) = tmp_path.glob("gpufields/*/*")
    assert str(path.parent) in gf._backends.resolve("numpy").devices()[0][1]


@needs_posix
def test_an_unknown_home_folder_stores_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUFIELDS_CACHE_DIR", "~no-such-user/cache")
    store.save("name", (), b"code")
    assert store.load("name", ()) is None and not os.listdir()


@pytest.mark.slow
@needs_posix
def test_a_fork_while_another_library_is_inside_llvm():
    code = f"""
        import os, signal, threading, time
        import llvmlite.binding as llvm
        exec({draw("float32")!r})
        inside = threading.Event()

        def linger():
            if not inside.is_set() and threading.current_thread() is not threading.main_thread():
                inside.set()
                time.sleep(0.5)

        llvm.ffi.register_lock_callback(linger, lambda: None)
        threading.Thread(target=llvm.get_process_triple).start()
        inside.wait()
        if not (child := os.fork()):
            signal.alarm(30)
            exec({draw("float64")!r})
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
    """
    run_python(code)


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
    run_python(code, GPUFIELDS_CACHE_DIR=str(tmp_path))


@pytest.mark.slow
def test_processes_that_save_at_once_keep_their_kernels_apart(run, tmp_path):
    with ThreadPoolExecutor() as pool:
        list(pool.map(run, [draw("float32"), draw("float64")]))
    assert run(draw("float32") + "\n" + draw("float64")) == (2, 0)
    shutil.copy(*(tmp_path / "cache").rglob("*.kernel"))  # one signature's code under the other's name
    assert run(draw("float32") + "\n" + draw("float64")) == (1, 1)
