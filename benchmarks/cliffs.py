"""A search for slow corners: random jobs, each timed beside a similar job that is known to be fast.

A seed picks each job's shape, model, feature, precision and back end. The job's *fast neighbour* has the same
feature, precision and back end, but an exponential model on a square grid with about as many points. A job
that takes over 10 times as long as its neighbour, per value or in set-up, is a cliff. The command exits with
1 if it finds a cliff whose cost the manual does not state.

python -m benchmarks.cliffs [--seed 0] [--count 100] [--only 3 17] [--backends numpy jax]
"""

import argparse
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

import gpufields as gf

from .methods.practice import KINDS
from .timing import Target, in_own_process, judge, seconds, timed, wait

#: The largest ratio to the fast neighbour that is not a cliff.
MAX_RATIO = 10
#: A neighbour's set-up counts as at least this long, so that no set-up under a second is a cliff.
MIN_SET_UP_SECONDS = 0.1
#: A timed call draws enough fields for about this many values.
VALUES_PER_CALL = 2**21
GIVE_UP_SECONDS = 60
#: The number of data in the jobs that condition.
DATA_COUNT = 50
PRIMES = 101, 257, 509, 769, 1009, 1013

Call = Callable[[], object]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def sizes(rng: np.random.Generator, low: int, high: int, count: int) -> list[int]:
    return [round(log_uniform(rng, low, high)) for _ in range(count)]


#: Each kind of shape, as a function of the random generator. The axes are shuffled afterwards.
SHAPES: dict[str, Callable[[np.random.Generator], list[int]]] = {
    "line": lambda rng: sizes(rng, 1000, 4_000_000, 1),
    "plane": lambda rng: sizes(rng, 100, 1500, 2),
    "box": lambda rng: sizes(rng, 30, 130, 3),
    "4-D": lambda rng: sizes(rng, 8, 30, 4),
    "prime": lambda rng: rng.choice(PRIMES, 2).tolist(),
    "tiny": lambda rng: sizes(rng, 3, 20, rng.integers(1, 4)),
    "strip": lambda rng: sizes(rng, 2, 12, 1) + sizes(rng, 2000, 100_000, 1),
    "layers": lambda rng: sizes(rng, 2, 10, 1) + sizes(rng, 100, 600, 2),
    "borehole": lambda rng: sizes(rng, 2, 8, 2) + sizes(rng, 2000, 50_000, 1),
}


@dataclass(frozen=True)
class Job:
    shape: tuple[int, ...]
    model: gf.Model
    feature: str
    dtype: str
    backend: str

    @property
    def grid(self) -> gf.Grid:
        return gf.Grid(self.shape, periodic=self.feature == "periodic")

    @property
    def count(self) -> int:
        """The number of fields in a timed call."""
        return max(2, VALUES_PER_CALL // self.grid.size)

    @property
    def options(self) -> dict[str, str]:
        return {"backend": self.backend, "dtype": self.dtype}

    def sampler(self) -> gf.Sampler:
        return gf.Sampler(self.model, self.grid, **self.options)

    def neighbour(self) -> "Job":
        side = next_fast_len(max(2, round(math.sqrt(self.grid.size))), real=True)
        return replace(self, shape=(side, side), model=gf.Exponential(length=side / 20))

    def __str__(self) -> str:
        shape = " × ".join(map(str, self.shape))
        return f"{self.feature} | {self.model} | {shape} | {self.backend}, {self.dtype}"


def draws(job: Job) -> Call:
    sampler = job.sampler()
    return lambda: sampler.sample(0, job.count)


def products(name: str) -> Callable[[Job], Call]:
    def prepare(job: Job) -> Call:
        sampler = job.sampler()
        fields = sampler.sample(0, job.count)
        argument = sampler.adjoint(fields) if name == "from_noise" else fields
        return lambda: getattr(sampler, name)(argument)

    return prepare


def posterior_draws(snap: bool) -> Callable[[Job], Call]:
    def prepare(job: Job) -> Call:
        rng = np.random.default_rng(0)
        points = rng.uniform(0, np.subtract(job.shape, 1), (DATA_COUNT, len(job.shape)))
        values = 0.1 * rng.standard_normal(DATA_COUNT)
        posterior = job.sampler().condition(points, values, error_variance=0.1, snap=snap)
        assert posterior.report.exact  # reading the report ends the deferred set-up
        return lambda: posterior.sample(0, job.count)

    return prepare


def two_variables(job: Job) -> Call:
    return draws(replace(job, model=gf.Coregional([([[1, 0.5], [0.5, 1]], job.model)])))


def family_draws(job: Job) -> Call:
    def scaled(scale: float) -> gf.Model:
        length = job.model.length
        return replace(job.model, length=[scale * x for x in length] if np.ndim(length) else scale * length)

    family = gf.Family(scaled, job.grid, {"scale": (0.5, 2)}, **job.options)
    return lambda: family.sample(0, job.count, scale=np.linspace(0.5, 2, job.count))


def unbounded_windows(job: Job) -> Call:
    field = gf.Unbounded(job.model, job.grid.spacing, **job.options)
    return lambda: field.window(0, 0, job.shape)


#: Each feature's share of the jobs, and the function that does a job's set-up and returns the call to time.
FEATURES: dict[str, tuple[int, Callable[[Job], Call]]] = {
    "draw": (8, draws),
    "periodic": (2, draws),
    "from_noise": (1, products("from_noise")),
    "adjoint": (1, products("adjoint")),
    "covary": (1, products("covary")),
    "data on the grid": (1, posterior_draws(snap=True)),
    "data off the grid": (1, posterior_draws(snap=False)),
    "two variables": (1, two_variables),
    "family": (1, family_draws),
    "unbounded": (1, unbounded_windows),
}


def random_job(seed: int, index: int, backends: list[str]) -> Job:
    """Lengths are from 2 cells to the longest side. A third of the models are anisotropic."""
    rng = np.random.default_rng([seed, index])
    shape = tuple(rng.permutation(SHAPES[rng.choice(list(SHAPES))](rng)).tolist())
    geometry = {"length": round(log_uniform(rng, 2, max(shape)), 1)}
    if rng.uniform() < 1 / 3 and len(shape) > 1:
        geometry["length"] = [round(geometry["length"] / log_uniform(rng, 1, 5), 1) for _ in shape]
        if len(shape) == 2:
            geometry["angle"] = round(rng.uniform(0, math.pi), 2)
    try:
        model = KINDS[rng.integers(len(KINDS))](rng, **geometry)
    except ValueError:  # the compactly supported models are not valid in four dimensions
        model = gf.Exponential(**geometry)
    shares = np.array([share for share, _ in FEATURES.values()])
    feature = rng.choice(list(FEATURES), p=shares / shares.sum())
    return Job(shape, model, str(feature), str(rng.choice(["float32", "float64"])), str(rng.choice(backends)))


class Times(NamedTuple):
    set_up_seconds: float
    seconds_per_value: float


def measure(job: Job) -> Times:
    gf.cache_clear()
    call, set_up_seconds = timed(lambda: FEATURES[job.feature][1](job))
    wait(call())
    fields = 1 if job.feature == "unbounded" else job.count
    return Times(set_up_seconds, seconds(lambda: wait(call()), budget=0.3) / (fields * job.grid.size))


def measure_with_neighbour(job: Job) -> tuple[Times, Times] | str:
    """The times of a job and of its neighbour; or the message with which the library refuses the job."""
    if job.backend == "jax":
        import jax

        jax.config.update("jax_enable_x64", job.dtype == "float64")
    measure(job.neighbour())  # loads the kernels, which is no part of a set-up
    try:
        return measure(job), measure(job.neighbour())
    except (ValueError, TypeError, MemoryError, gf.EmbeddingError) as error:
        return f"{type(error).__name__}: {error}"


class Outcome(NamedTuple):
    index: int
    job: Job
    times: Times
    #: The job's times over those of its fast neighbour.
    set_up_ratio: float
    value_ratio: float

    def __str__(self) -> str:
        set_up = f"{self.times.set_up_seconds:.2g} | {self.set_up_ratio:.3g}"
        per_value = f"{1e9 * self.times.seconds_per_value:.3g} | {self.value_ratio:.3g}"
        return f"| {self.index} | {self.job} | {set_up} | {per_value} | {stated_cost(self.job) or ''} |"


def is_thin(job: Job) -> bool:
    return 4 * min(job.shape) <= max(job.shape)


def is_small(job: Job) -> bool:
    return job.grid.size < 8000


#: The rows of the manual's table of costly jobs, in docs/performance.md, and the jobs that each row covers.
STATED_COSTS: dict[str, Callable[[Job], bool]] = {
    "four axes": lambda job: len(job.shape) == 4,
    "small box": lambda job: len(job.shape) == 3 and is_small(job),
    "data off the grid": lambda job: (
        job.feature == "data off the grid" and (is_thin(job) or len(job.shape) > 2)
    ),
    "thin family": lambda job: job.feature == "family" and (is_thin(job) or is_small(job)),
    "compact family": lambda job: (
        job.feature == "family" and isinstance(job.model, gf.Spherical | gf.Cubic | gf.Wendland)
    ),
    "thin window": lambda job: job.feature == "unbounded" and (is_thin(job) or len(job.shape) > 2),
    "thin hole effect": lambda job: isinstance(job.model, gf.HoleEffect) and is_thin(job),
    "prime period": lambda job: job.feature == "periodic" and any(210**64 % n for n in job.shape),
}


def stated_cost(job: Job) -> str | None:
    """The row of the manual's table that explains why this job may be slow, if there is one."""
    return next((row for row, covers in STATED_COSTS.items() if covers(job)), None)


def run(index: int, job: Job) -> Outcome | None:
    """Time a job in a process of its own. A job that the library refuses has no outcome."""
    answer = in_own_process(measure_with_neighbour, job, limit_seconds=GIVE_UP_SECONDS)
    if isinstance(answer, str):
        print(f"Refused: {index} | {job} | {answer}", flush=True)
        return None
    if answer is None:
        return Outcome(index, job, Times(math.inf, math.inf), math.inf, math.inf)
    own, fast = answer
    set_up_ratio = own.set_up_seconds / max(fast.set_up_seconds, MIN_SET_UP_SECONDS)
    return Outcome(index, job, own, set_up_ratio, own.seconds_per_value / fast.seconds_per_value)


def report(outcomes: list[Outcome], ratio_name: str, title: str, rows: int) -> Target:
    """Print the slowest jobs by one of the two ratios, and return the target for that ratio."""
    ranked = sorted(outcomes, key=lambda outcome: -getattr(outcome, ratio_name))
    print(f"\nThe slowest, by {title}:\n")
    print("| Job | Feature | Model | Shape | On | Set-up, s | Ratio | Value, ns | Ratio | Stated as |")
    print("|--:|---|---|---|---|--:|--:|--:|--:|---|")
    print(*ranked[:rows], sep="\n")
    print(f"\nThe median ratio is {np.median([getattr(outcome, ratio_name) for outcome in ranked]):.2g}.")
    unstated = [getattr(outcome, ratio_name) for outcome in ranked if not stated_cost(outcome.job)]
    return Target(f"The largest unstated ratio, by {title}", max(unstated, default=0), "≤", MAX_RATIO)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100, help="the number of jobs")
    parser.add_argument("--only", type=int, nargs="+", help="run the jobs with these numbers")
    parser.add_argument("--rows", type=int, default=20, help="the number of jobs that each ranking lists")
    parser.add_argument("--backends", nargs="+", default=["numpy", "jax", "torch"])
    arguments = parser.parse_args()
    indices = arguments.only or range(arguments.count)
    answers = (run(index, random_job(arguments.seed, index, arguments.backends)) for index in indices)
    outcomes = [outcome for outcome in answers if outcome]
    rankings = {"value_ratio": "time per value", "set_up_ratio": "set-up"}
    return judge([report(outcomes, name, title, arguments.rows) for name, title in rankings.items()])


if __name__ == "__main__":
    sys.exit(main())
