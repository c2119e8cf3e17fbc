import numpy as np

import gpufields as gf


def test_points_follow_origin_spacing_and_axis_order():
    grid = gf.Grid([3, 2], spacing=(0.5, 2), origin=np.array([10, -1]))
    assert grid.points()[2, 1].tolist() == [11, 1]
    assert (grid.shape, grid.ndim, grid.size) == ((3, 2), 2, 6)
    assert {grid, gf.Grid((np.int64(3), 2), [0.5, 2.0], (10, -1))} == {grid}


def test_over_includes_both_ends_or_takes_centres():
    assert gf.Grid.over([(0, 1)], 3).axes[0].tolist() == [0, 0.5, 1]
    assert gf.Grid.over([(0, 1), (2, 6)], (2, 1), centres=True).points().tolist() == [
        [[0.25, 4]],
        [[0.75, 4]],
    ]
    assert gf.Grid.over([(3, 5)], 1).axes[0].tolist() == [3]
