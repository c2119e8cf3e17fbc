"""The fields are the same with any setting of the kernels, without their compiler, and beside Numba."""

import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest
from oracles import assert_close, run_python

import gpufields as gf

DRAW = "gf.sample(gf.Exponential(length=(5, 2), angle=0.5), gf.Grid((7, 6)), 1, method='standard')"


@pytest.fixture
def run(tmp_path):
    """Run code that defines `field`, and check that against this process's field."""

    def run(code, **environment):
        code = f"import sys, numpy\n{code}\nnumpy.save('field.npy', field)"
        printed = run_python(code, cwd=tmp_path, PYTHONWARNINGS="error::RuntimeWarning", **environment)
        assert_close(np.load(tmp_path / "field.npy"), eval(DRAW, {"gf": gf}), 1e-13)
        return printed

    return run


@pytest.mark.parametrize(
    ("setting", "description"),
    [
        ("auto", "tuned kernel"),
        pytest.param("avx2", "tuned kernel with 256-bit vectors", marks=pytest.mark.slow),
        ("never", "plain NumPy, because GPUFIELDS_CPU_KERNELS is 'never'"),
    ],
)
def test_each_setting(run, setting, description):
    code = f"""
import gpufields as gf
field = {DRAW}
print(gf._backends.resolve("numpy").devices(), *sys.modules)
"""
    printed = run(code, GPUFIELDS_CPU_KERNELS=setting)
    assert description in printed
    assert "numba" not in printed.split()
    assert ("llvmlite" in printed.split()) == (setting != "never")


def test_an_unknown_setting_is_refused():
    environment = os.environ | {"GPUFIELDS_CPU_KERNELS": "avx"}
    done = subprocess.run([sys.executable, "-m", "gpufields", "doctor"], capture_output=True, env=environment)
    assert done.returncode != 0
    assert b"GPUFIELDS_CPU_KERNELS must be one of 'auto', 'avx2', 'never'; got 'avx'" in done.stderr


@pytest.mark.parametrize(
    "obstacle",
    [
        "sys.modules['llvmlite'] = None",
        pytest.param(
            "mock.patch('llvmlite.binding.check_jit_execution', side_effect=PermissionError).start()",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["not installed", "no executable memory"],
)
def test_without_the_compiler_there_is_a_warning(run, obstacle):
    imports = "from unittest import mock; import pytest, gpufields as gf"
    run(f"{imports}; {obstacle}\nwith pytest.warns(RuntimeWarning, match='llvmlite'): field = {DRAW}")


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("numba"), reason="needs Numba")
@pytest.mark.parametrize("order", ["ours(); theirs()", "theirs(); ours()"])
def test_numba_shares_llvm_with_the_kernels(run, tmp_path, order):
    """After each has compiled in that order, both compile at once."""
    code = f"""
from concurrent.futures import ThreadPoolExecutor

def ours(dtype="float64"):
    import gpufields as gf
    return {DRAW[:-1]}, dtype=dtype)

def theirs():
    import numba
    assert numba.njit(lambda x: (x * x).sum())(numpy.arange(4.0)) == 14

{order}
with ThreadPoolExecutor() as pool:
    single = pool.submit(ours, "float32")
    while not single.done():
        theirs()
field = ours()
assert abs(single.result() - field).max() < 1e-4
"""
    run(code, GPUFIELDS_CACHE_DIR=str(tmp_path))
