import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from oracles import TILTED, assert_close

import gpufields as gf

GRID = gf.Grid((5, 4), (2, 0.5), (100, -1))


def test_xarray_round_trips_with_its_provenance(backend, tmp_path):
    sampler = gf.Sampler(TILTED, GRID, method="standard", **backend)
    fields = sampler.sample(2**64 - 1, 2, start=3)
    labelled = gf.to_xarray(fields, sampler, seed=2**64 - 1, start=3)
    assert labelled.sel(sample=4, x=104, y=0.5) == gf.to_numpy(fields)[1, 2, 3]
    labelled.to_netcdf(tmp_path / "z.nc")
    with xr.open_dataarray(tmp_path / "z.nc") as stored:
        assert (stored.model, stored.method, int(stored.seed)) == (repr(TILTED), "standard", 2**64 - 1)
        assert_close(stored.values, fields, 0)


def test_different_laws_are_labelled_differently(tmp_path):
    def build(**options):
        return gf.Sampler(TILTED, GRID, **{"method": "standard", "torus": 60} | options)

    points = [[102, 0], [106, -1]]
    samplers = [build(), build(mean=5), build(mean=np.arange(4)), build(mean=np.ones(4)), build(tol=1e-6)]
    samplers += [build(method="intrinsic", radius=radius) for radius in (1.5, 2)]
    samplers += [build(method="approximate", rescale=rescale) for rescale in ("none", "variance")]
    samplers += [
        build().condition(points, [1, 2], **o) for o in ({}, {"unknown_mean": True}, {"error_variance": 1})
    ]
    samplers += [build().condition(points, [1, 3]), build(mean=5).condition(points, [1, 2])]
    labelled = [gf.to_xarray(sampler.sample(0), sampler, seed=0) for sampler in samplers]
    labelled.append(gf.to_xarray(samplers[0].sample(0, start=3), samplers[0], seed=0, start=3))
    assert len({str(x.attrs) for x in labelled}) == len(labelled)
    assert (labelled[1].attrs["mean"], labelled[4].tol, labelled[6].radius, labelled[-1].start) == (
        5,
        1e-6,
        2,
        3,
    )
    assert "not recorded" in labelled[2].attrs["mean"] and "not recorded" in labelled[-2].conditioning
    labelled[-2].to_netcdf(tmp_path / "z.nc")
    with xr.open_dataarray(tmp_path / "z.nc") as stored:
        assert stored.conditioning.startswith("on 2 points, without measurement error, known mean")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gf.Exponential(length=9), {"method": "cutoff"}),
        (gf.Coregional([(np.eye(2), gf.Exponential(length=2))]), {"mean": [1, 2]}),
    ],
)
def test_a_files_attributes_draw_its_fields_again(model, options, tmp_path):
    sampler = gf.Sampler(model, GRID, **options)
    gf.io.write(tmp_path / "z.nc", sampler.sample(7, start=3), sampler, seed=7, start=3)
    with xr.open_dataarray(tmp_path / "z.nc") as stored:
        options = {
            key: stored.attrs[key] for key in stored.attrs.keys() & {"method", "torus", "radius", "mean"}
        }
        again = gf.Sampler(eval(stored.model, vars(gf)), gf.io.grid_of(stored), **options)
        assert_close(again.sample(stored.seed, start=stored.start), stored.values, 0)


def test_a_familys_attributes_draw_its_fields_again(tmp_path):
    family, parameters = gf.Family(gf.Exponential, GRID, {"length": (1, 5)}), {"length": np.array([2, 4.5])}
    fields = family.sample(7, **parameters)
    with pytest.raises(TypeError, match="give parameters"):
        gf.to_xarray(fields, family, seed=7)
    gf.io.write(tmp_path / "z.nc", fields, family, seed=7, parameters=parameters)
    with xr.open_dataarray(tmp_path / "z.nc") as stored:
        kind = type(eval(stored.models_at_bounds, vars(gf))[0])
        again = gf.Family(kind, GRID, eval(stored.parameter_bounds))
        assert_close(again.sample(stored.seed, **eval(stored.parameters)), stored.values, 0)


def test_labels_that_would_be_false_are_refused(tmp_path):
    sampler, world = gf.Sampler(TILTED, GRID, method="standard"), gf.Unbounded(gf.Nugget(), (1, 1))
    for false in {"model": gf.Gaussian()}, {"method": "cutoff"}:
        with pytest.raises(ValueError, match="but the sampler's is"):
            gf.to_xarray(np.zeros((5, 4)), sampler, **false)
    assert gf.to_xarray(np.zeros((5, 4)), sampler, model=TILTED, method="standard").method == "standard"
    with pytest.raises(TypeError, match="give corner"):
        gf.io.write(tmp_path / "z.tif", np.zeros((5, 4)), world)


def test_xarray_from_a_grid_alone():
    attributes = gf.to_xarray(np.zeros((5, 4)), GRID, model=TILTED, method="split", seed=4).attrs
    assert (attributes["model"], attributes["method"], attributes["seed"]) == (repr(TILTED), "split", 4)
    assert gf.to_xarray(np.zeros((2, 3, 5, 4)), GRID).dims == ("sample_0", "sample_1", "x", "y")
    assert gf.to_xarray(np.zeros((5, 4)), GRID, dims=["east", "north"]).north.values.tolist() == [
        -1,
        -0.5,
        0,
        0.5,
    ]


def test_a_plot_puts_axis_0_across_and_axis_1_up():
    field = np.zeros((5, 4))
    field[4, 1] = 1
    ax = gf.plot.show(field, GRID, cmap="gray", colorbar=False)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    shades = [
        pixels[tuple(ax.transData.transform(point)[::-1].astype(int))][0] for point in ((108, -0.5), (108, 0))
    ]
    assert shades == [255, 0]
    assert gf.plot.show(np.zeros((3, 4, 5))).images[0].get_array().shape == (4, 3)
    assert gf.plot.show([1.0, 2.0], gf.Grid(2, 3)).lines[0].get_xdata().tolist() == [0, 3]
    plt.close("all")
