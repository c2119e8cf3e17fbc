"""The models and grids that are timed."""

from dataclasses import dataclass

import gpufields as gf


@dataclass(frozen=True)
class Case:
    """A unit-variance Matérn field (exponential at `nu` 0.5) on the unit cube."""

    shape: tuple[int, ...]
    nu: float = 0.5
    length: float = 0.05
    #: Fields in one timed call. It is even, so that peers get two fields from each transform.
    count: int = 2

    @property
    def model(self) -> gf.Model:
        return (
            gf.Exponential(length=self.length)
            if self.nu == 0.5
            else gf.Matern(nu=self.nu, length=self.length)
        )

    @property
    def grid(self) -> gf.Grid:
        return gf.Grid(self.shape, 1 / self.shape[0])


CASES = {
    "4096²": Case((4096, 4096)),
    "1024²": Case((1024, 1024), count=16),
    "Matérn 1024²": Case((1024, 1024), nu=2.5, length=1.0, count=16),
    "256³": Case((256, 256, 256)),
    "2^24 line": Case((2**24,)),
    "10,000 of 64²": Case((64, 64), count=10_000),
}
