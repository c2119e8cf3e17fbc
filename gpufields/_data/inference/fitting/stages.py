"""Which objectives a fit goes through. A cheap one finds the valley, so that a dear one takes few steps."""

from ...._models.base import has_several_lengths
from .dense import DenseLikelihood
from .free_parameters import Unknowns
from .gaussian import Likelihood
from .least_squares import VariogramSquares
from .measurements import Measurements
from .objective import Objective
from .search import ROUGH, Search
from .terms import Summands, as_model
from .vecchia import NEIGHBOURS, SparseLikelihood

#: The likelihood is exact up to the first number of data. Up to the second, so is the search among starts.
MOST_DENSE, MOST_DENSE_THROUGHOUT = 2500, 400
#: That search otherwise takes so many neighbours, and so many rows from each phase of their order.
_ROUGH_NEIGHBOURS, _ROUGH_ROWS = 15, 300
#: The gain in the loss at which an exact descent ends.
_SETTLED = 1e-8


def optimum(
    measurements: Measurements, method: str, given: Summands, free: frozenset[str]
) -> tuple[Objective, Summands]:
    """The last objective, and the terms that make it least."""
    is_restricted = method == "reml"

    def on_a_sample(terms: Summands, neighbours: int) -> Search:
        return Search(
            SparseLikelihood(measurements, is_restricted, as_model(terms), neighbours, _ROUGH_ROWS), free
        )

    if method == "variogram" or len(measurements) <= MOST_DENSE_THROUGHOUT:
        objective = (
            _squares(measurements, given, free)
            if method == "variogram"
            else likelihood(measurements, is_restricted, given)
        )
        search = Search(objective, free)
        return objective, search.past_local_optima(search.from_anywhere(given), _SETTLED).terms

    best = on_a_sample(given, _ROUGH_NEIGHBOURS).from_anywhere(given)
    if len(measurements) <= MOST_DENSE:
        search = Search(likelihood(measurements, is_restricted, best.terms), free)
        return search.objective, search.past_local_optima(search.descend(best.terms, ROUGH), _SETTLED).terms

    # Which neighbours are nearest depends on the anisotropy, which is now known roughly.
    search = on_a_sample(best.terms, NEIGHBOURS)
    best = search.past_local_optima(search.descend(best.terms, ROUGH), ROUGH)
    search = Search(likelihood(measurements, is_restricted, best.terms), free)
    return search.objective, search.descend(best.terms, ROUGH).terms


def likelihood(measurements: Measurements, is_restricted: bool, terms: Summands) -> Likelihood:
    if len(measurements) <= MOST_DENSE:
        return DenseLikelihood(measurements, is_restricted)
    return SparseLikelihood(measurements, is_restricted, as_model(terms), NEIGHBOURS)


def _squares(measurements: Measurements, given: Summands, free: frozenset[str]) -> VariogramSquares:
    squares = VariogramSquares(measurements, by_direction=any(map(has_several_lengths, given)))
    if squares.bins < max(count := len(Unknowns.of(given, free, measurements)), 1):
        raise ValueError(
            f"values has too few data: their variogram has {squares.bins} bin(s) with pairs, for {count} "
            "free numbers. Give more, or use method 'reml'"
        )
    return squares
