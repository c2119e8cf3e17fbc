import os
import time

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster
from oracles import assert_close, sampler_for

import gpufields as gf


def test_lazy_fields_equal_eager_ones(backend):
    sampler = sampler_for("cutoff", dtype="float32", **backend)
    lazy = sampler.to_dask(3, 7, batch_size=3)
    assert lazy.chunks == ((3, 3, 1), (7,), (6,)) and lazy.dtype == np.float32
    assert_close(lazy.compute(), sampler.sample(3, 7), 1e-6)
    assert gf.to_xarray(lazy, sampler).chunks and sampler.to_dask(3, 0).compute().shape == (0, 7, 6)


def test_a_fresh_seed_is_fixed_once():
    lazy = sampler_for("cutoff").condition([[1, 0]], [2]).to_dask(None, 4, 2)
    assert_close(lazy.compute(), lazy.compute(), 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_writes_zarr_and_survives_a_lost_worker(tmp_path):
    model = gf.Custom(lambda h: np.exp(-abs(h).sum(-1) / 4))
    sampler, marker = gf.Sampler(model, gf.Grid((40, 30))), str(tmp_path / "lost")

    def die_once(block, block_id=None):
        time.sleep(0.05)
        if block_id[0] == 9 and not os.path.exists(marker):
            os.mkdir(marker)
            os._exit(1)
        return block

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        client.amm.stop()  # it would drop replicas at random moments
        gf.cache_clear()
        lazy = sampler.to_dask(7, 60, batch_size=3)
        lazy.map_blocks(die_once, meta=lazy._meta).to_zarr(tmp_path / "z.zarr")
        client.wait_for_workers(2)
        counts = client.run(lambda: tuple(gf.cache_info()[:2]))
    assert os.path.exists(marker)
    assert_close(zarr.open(tmp_path / "z.zarr")[:], sampler.sample(7, 60), 0)
    # One build a worker. Only the loss can make it unpickle again: if the scheduler had let the sampler go.
    assert {misses for _, misses in counts.values()} in ({1}, {0, 1})
    assert all(hits <= 1 for hits, _ in counts.values())
    assert gf.cache_info()[:2] == (0, 0)  # the scheduler, in this process, built nothing
