import numpy as np
import pytest
from oracles import assert_close
from scipy.spatial.transform import Rotation

import gpufields as gf


@pytest.mark.parametrize("angles", [(30, -3, 0), (200, 40, 25), (-70, 90, 110)])
def test_it_is_three_turns_about_the_moving_axes(angles):
    azimuth, dip, rake = angles
    turns = Rotation.from_euler("ZYX", [90 - azimuth, -dip, rake], degrees=True)
    assert_close(gf.orientation(*angles), turns.as_matrix(), 1e-15)
    by_degrees, by_scipy = (
        gf.Spherical(length=(9, 4, 2), rotation=x) for x in (gf.orientation(*angles), turns)
    )
    lags = np.random.default_rng(0).normal(size=(30, 3))
    assert_close(by_degrees.covariance(lags), by_scipy.covariance(lags), 1e-14)


def test_two_dimensions():
    model = gf.Exponential(length=(10, 1), rotation=gf.orientation(30))
    assert_close(model.covariance([[5, 75**0.5], [0.75**0.5, -0.5]]), np.exp([-1, -1]), 1e-15)


def test_right_angles_are_exact():
    assert gf.orientation(90, 0).tolist() == np.eye(3).tolist()
    assert gf.orientation(360).tolist() == [[0, -1], [1, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((30, None, 5), "rake applies in 3"),
        ((np.nan,), "azimuth"),
        ((30, np.inf), "dip"),
        (("N",), "azimuth"),
    ],
)
def test_bad_angles(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gf.orientation(*arguments)


def test_several_scipy_rotations_are_refused():
    with pytest.raises(ValueError, match="rotation must be a square matrix"):
        gf.Exponential(length=(3, 2, 1), rotation=Rotation.identity(2))
