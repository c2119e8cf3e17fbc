import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from oracles import METHODS, ROOT, assert_close, run_python, sampler_for

MESH = Mesh(jax.devices("cpu")[:4], "batch")
SHARDING = NamedSharding(MESH, P("batch"))


@pytest.mark.sweep
@pytest.mark.parametrize("name", METHODS)
def test_four_devices_draw_the_fields_of_one(name):
    fields = sampler_for(name, backend="jax").sample(5, 8, start=3, sharding=SHARDING)
    assert [len(shard.data) for shard in fields.addressable_shards] == [2] * 4
    assert_close(fields, sampler_for(name).sample(5, 8, start=3), 2e-5)


@pytest.mark.parametrize("name", ["standard", "split"])
def test_the_program_has_no_collectives(name):
    sampler = sampler_for(name, backend="jax", sharding=SHARDING)
    program = jax.jit(lambda s, key: s.sample(key, 8)).lower(sampler, jax.random.key(1)).compile()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-|reduce-scatter", program.as_text())
    assert_close(program(sampler, jax.random.key(1)), sampler_for(name).sample(1, 8), 2e-5)


@pytest.mark.slow
def test_other_meshes_and_batches():
    sampler, expected = sampler_for("standard", backend="jax"), sampler_for("standard").sample(0, 12)
    square, explicit = (
        Mesh(np.reshape(MESH.devices, (2, 2)), ("a", "b")),
        jax.make_mesh((4,), ("x",), devices=MESH.devices),
    )
    for mesh, spec in (square, P(("a", "b"))), (square, P("b", None)), (square, P()), (explicit, P("x")):
        assert_close(sampler.sample(0, 12, sharding=NamedSharding(mesh, spec)), expected, 1e-5)
    batches = sampler_for("standard", backend="jax", sharding=SHARDING).batches(0, 12, 8)
    assert_close(np.concatenate(list(batches)), expected, 1e-5)


def test_inside_the_users_own_shard_map():
    small = 4 * sampler_for("standard", backend="jax").report.work_memory
    sampler, keys = (
        sampler_for("standard", backend="jax", max_memory=8 * small),
        jax.random.split(jax.random.key(0), 4),
    )
    draw = jax.shard_map(
        lambda s, k: s.sample(k[0], 67), mesh=MESH, in_specs=(P(), P("batch")), out_specs=P("batch")
    )
    assert_close(
        jax.jit(draw)(sampler, keys), np.concatenate([sampler.sample(key, 67) for key in keys]), 1e-5
    )


def test_bad_shardings():
    sampler = sampler_for("standard", backend="jax")
    with pytest.raises(ValueError, match="multiple of the 4"):
        sampler.sample(0, 6, sharding=SHARDING)
    with pytest.raises(ValueError, match="only split the batch"):
        sampler.sample(0, 4, sharding=NamedSharding(MESH, P(None, "batch")))


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = """
        import functools, pytest, jax, jaxlib._jax as native
        # JAX has no option for the address of gloo, which would take the machine's public one.
        gloo = native.make_gloo_tcp_collectives
        native.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
        jax.distributed.initialize(
            "{address}", 2, {rank}, coordinator_bind_address="{address}",
            cluster_detection_method="deactivate"
        )
        from oracles import assert_close, sampler_for
        sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "batch"), jax.P("batch"))
        fields = sampler_for("split", backend="jax").sample(9, 8, sharding=sharding)
        for shard in fields.addressable_shards:
            assert_close(shard.data, sampler_for("split").sample(9, 8)[shard.index], 2e-5)
            print("from", shard.index[0].start)
        import gpufields as gf
        plain, world = (gf.Unbounded(gf.Exponential(length=3), 1, backend=name) for name in ("numpy", "jax"))
        for shard in world.window(9, -7, 40, sharding=sharding).addressable_shards:
            assert_close(shard.data, plain.window(9, -7, 40)[shard.index], 2e-5)
        with pytest.raises(ValueError, match="each host a part of another field"):
            world.window(None, -7, 40, sharding=sharding)
        with pytest.raises(ValueError, match="the same seed"):
            sampler_for("split", backend="jax").sample({rank}, 8, sharding=sharding)
        jax.distributed.shutdown()
    """
    environment = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": str(ROOT / "tests")}

    def process(rank):
        return run_python(code.format(address=address, rank=rank), **environment)

    with ThreadPoolExecutor(2) as pool:
        assert re.findall(r"from (\d)", "".join(pool.map(process, range(2)))) == ["0", "2", "4", "6"]
