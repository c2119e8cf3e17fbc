import copy
import io

import numpy as np
import pytest
import scipy.stats
import torch
from oracles import METHODS, assert_close, sampler_for

import gpufields as gf

pytestmark = pytest.mark.torch
GRID, MODEL = gf.Grid((7, 6)), gf.Exponential(length=3)
TORCH = {"backend": "torch", "dtype": torch.float64}


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def check(function, *inputs):
    # A smaller step would magnify the round-off of very smooth fields, which is about 1e-8.
    assert torch.autograd.gradcheck(function, inputs, eps=1e-4, fast_mode=True)


def matern_family(**options):
    return gf.Family(gf.Matern, GRID, {"nu": (0.5, 2), "length": (1, 30)}, **TORCH | options)


@pytest.mark.parametrize("name", METHODS)
def test_through_from_noise(name):
    sampler = sampler_for(name, **TORCH)
    check(sampler.from_noise, sampler.noise(0).requires_grad_())


@pytest.mark.parametrize("points", [[(2, 3), (25, 30)], [(2.5, 3.1), (25.2, 30)]], ids=["on", "off"])
def test_through_conditioning(points):
    posterior = gf.Sampler(MODEL, gf.Grid((40, 36)), **TORCH).condition(points, [1.0, 2.0])
    check(posterior.from_noise, posterior.noise(0).requires_grad_())
    check(lambda values: posterior.with_values(values).sample(0), leaf([1.0, -1.0]))
    check(lambda values: posterior.with_values(values).predict([(3, 3)]).mean, leaf([1.0, -1.0]))


@pytest.mark.parametrize("mean", [2.0, np.arange(6.0)], ids=["number", "trend"])
def test_through_the_mean(mean):
    check(lambda mean: gf.sample(MODEL, GRID, 0, 2, mean=mean, **TORCH), leaf(mean))


def test_an_optimiser_can_move_the_mean_of_one_sampler():
    mean = torch.nn.Parameter(torch.zeros(6, dtype=torch.float64))
    sampler, optimiser = gf.Sampler(MODEL, GRID, mean=mean, backend="torch"), torch.optim.SGD([mean], lr=1)
    start = sampler.sample(0).detach()
    for _ in range(2):
        optimiser.zero_grad()
        sampler.sample(0).sum().backward()
        optimiser.step()
    with torch.no_grad():
        assert_close(sampler.sample(0), start - 14, 1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: gf.Matern(nu=a, length=torch.exp(b)) + gf.Nugget(variance=a / 9),
        lambda a, b: gf.Gaussian(length=(3 * a, 2), angle=b),
        lambda a, b: gf.FractionalBrownian(hurst=a / 3, scale=b),
        lambda a, b: gf.Spherical(length=4.3 * a, variance=b),
    ],
)
def test_through_a_familys_parameters(function):
    family = gf.Family(function, GRID, {"a": (0.5, 2), "b": (1, 2)}, **TORCH)
    a, b = leaf([0.8, 1.7]), leaf(1.4)
    assert_close(family.sample(0, a=a, b=b), family.sample(0, a=a.detach(), b=1.4), 1e-6)
    check(lambda a, b: family.sample(0, a=a, b=b), a, b)
    with pytest.raises(ValueError, match="outside its bounds"):
        family.sample(0, a=leaf(3.0), b=b)


@pytest.mark.parametrize("product", ["from_noise", "adjoint", "covary"])
def test_first_and_second_derivatives_of_each_product(product):
    family = matern_family()
    given = family.noise(1, 2) if product == "from_noise" else family.sample(1, 2, nu=1, length=3)
    inputs = given.requires_grad_(), leaf(1.2), leaf([3.0, 11.0])

    def result(given, nu, length):
        return getattr(family, product)(given, nu=nu, length=length)

    check(result, *inputs)
    assert torch.autograd.gradgradcheck(result, inputs, eps=1e-4, fast_mode=True)


def test_a_gradient_in_parameters_keeps_no_noise():
    family = matern_family()

    def kept(count):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            family.sample(0, count, nu=1, length=leaf(5.0))
        return sum(sizes)

    assert 0 < kept(2000) < kept(1000) + 1000 * family.noise_size / 20


def test_a_batch_of_cotangents():
    sampler = gf.Sampler(MODEL, GRID, **TORCH)
    jacobian = torch.autograd.functional.jacobian(sampler.from_noise, sampler.noise(0), vectorize=True)
    assert_close(jacobian, sampler.adjoint(torch.eye(42).reshape(7, 6, 7, 6)), 1e-12)
    family, one = matern_family(), torch.ones(GRID.shape)
    for function in (
        lambda x: family.sample(0, nu=1, length=x),
        lambda x: family.covary(x * one, nu=1, length=x),
    ):
        together, in_turn = (
            torch.autograd.functional.jacobian(function, leaf(4.0), vectorize=v) for v in (1, 0)
        )
        assert_close(together, in_turn, 1e-9)


def test_through_spectra_and_pinned_models():
    grid = gf.Grid((6, 5), periodic=True)

    def model(alpha):
        return gf.Spectral(lambda k: (1 + (k**2).sum(-1)) ** -alpha)

    def velocity(alpha):
        def function(k):
            squares = (k**2).sum(-1)[..., None, None]
            return squares**-alpha * (squares * torch.eye(2) - k[..., None] * k[..., None, :])

        return gf.Spectral(function, zero_mode=False)

    family = gf.Family(model, grid, {"alpha": (1, 3)}, **TORCH)
    check(lambda alpha: family.sample(0, alpha=alpha), leaf([1.5, 2.0]))
    check(lambda alpha: gf.sample(model(alpha), grid, 0, **TORCH), leaf(1.5))
    check(lambda alpha: gf.sample(velocity(alpha), grid, 0, **TORCH), leaf(1.5))
    pinned = {"method": "standard", "torus": 16, **TORCH}
    check(lambda length: gf.sample(gf.Exponential(length=length), GRID, 0, **pinned), leaf(1.5))
    with pytest.raises(gf.EmbeddingError, match="not exact"):
        gf.Sampler(gf.Gaussian(length=leaf(9.0)), GRID, **pinned)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_mode_and_the_transforms_of_torch_func(empty_cache):
    def total(mean):
        return gf.sample(MODEL, GRID, 0, mean=mean, **TORCH).sum()

    one = torch.ones((), dtype=torch.float64)
    assert torch.func.grad(total)(one) == 42
    with torch.autograd.forward_ad.dual_level():
        dual = total(torch.autograd.forward_ad.make_dual(one, one))
        assert torch.autograd.forward_ad.unpack_dual(dual).tangent == 42
    sampler = gf.Sampler(MODEL, GRID, **TORCH)
    assert_close(torch.func.vmap(sampler.from_noise)(sampler.noise(0, 3)), sampler.sample(0, 3), 1e-13)


def test_a_plan_made_in_inference_mode_serves_training(empty_cache):
    with torch.inference_mode():
        gf.sample(MODEL, GRID, 0, **TORCH)
    sampler = gf.Sampler(MODEL, GRID, **TORCH)
    check(sampler.from_noise, sampler.noise(0).requires_grad_())


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_no_gradient_is_dropped_in_silence(backend):
    sampler = gf.Sampler(MODEL, GRID, backend=backend)
    family = gf.Family(gf.Exponential, GRID, {"length": (1, 3)}, backend=backend)
    x, periodic = leaf(2.0), gf.Grid(4, periodic=True)
    calls = [
        lambda: sampler.from_noise(x * torch.ones(sampler.noise_size)),
        lambda: gf.Sampler(MODEL, GRID, mean=x, backend=backend),
        lambda: gf.Sampler(gf.Exponential(length=x), GRID, backend=backend),
        lambda: gf.Sampler(MODEL, gf.Grid(4, spacing=x)),
        lambda: gf.Sampler(gf.Spectral(lambda k: x * (k**2).sum(-1)), periodic, backend=backend),
        lambda: gf.Sampler(gf.Custom(lambda h: x * torch.tensor(h[..., 0] == 0)), periodic),
        lambda: gf.Coregional([(x * torch.eye(2), MODEL)]),
        lambda: family.sample(0, length=x),
        lambda: sampler.condition([(1, 1)], x[None]),
        lambda: sampler.condition(x * torch.ones(1, 2), [1.0]),
        lambda: gf.stats.covariance(sampler.sample(0), GRID, [1, 0], mean=x),
        lambda: gf.cox.intensity(sampler.sample(0), x, 1),
        lambda: gf.transforms.lognormal(torch.ones(2), x, 1),
        lambda: gf.transforms.marginal(x, scipy.stats.gamma(2)),
    ]
    for call in calls:
        with pytest.raises(TypeError, match="gradient"):
            call()


def test_transforms_and_statistics_are_differentiable():
    fields = gf.sample(MODEL, GRID, 0, **TORCH).requires_grad_()
    check(lambda z: gf.transforms.lognormal(z, 2, 1), fields)
    check(lambda z: gf.transforms.marginal(z, lambda p: -torch.log1p(-p)), fields)
    check(gf.transforms.normal_scores([1, 4, 9], tails=(0, 20)).inverse, fields)
    check(lambda z, mean: gf.stats.covariance(z, GRID, [[1, 0], [0, 2]], mean), fields, leaf(0.3))
    check(lambda z, rate: gf.cox.intensity(z, rate, 1), fields, leaf(3.0))


class Noisy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.values = (torch.nn.Parameter(leaf(x)) for x in (np.zeros(6), [1.0]))
        self.sampler = gf.Sampler(MODEL, GRID, mean=self.mean, **TORCH)
        self.posterior = gf.Sampler(MODEL, GRID, **TORCH).condition([(1, 1)], self.values)

    def forward(self, x):
        return x * self.sampler.sample() + self.posterior.sample(0)[1, 1]


def saved_and_loaded(module):
    torch.save(module, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("copied", [copy.deepcopy, saved_and_loaded])
def test_a_modules_copy_trains_its_own_parameters(copied):
    original = Noisy()
    twin = copied(original)
    twin(1.0).sum().backward()
    assert_close(twin.mean.grad, np.full(6, 7), 1e-12)
    assert_close(twin.values.grad, [42], 1e-9)
    assert original.mean.grad is None and original.values.grad is None
    with torch.no_grad():
        twin.mean += 3
    assert_close(twin.sampler.sample(0), original.sampler.sample(0) + 3, 1e-14)


def test_the_default_seed_repeats_a_draw_under_checkpointing():
    from torch.utils.checkpoint import checkpoint

    module, gradients = Noisy(), []
    for run in module, lambda x: checkpoint(module, x, use_reentrant=False):
        torch.manual_seed(5)
        x = leaf(2.0)
        gradients += torch.autograd.grad((run(x) ** 2).sum(), x)
    assert_close(*gradients, 0)


def move(parameter, **options):
    """One step of Adam, which lowers each entry by 1."""
    parameter.grad = torch.ones_like(parameter)
    torch.optim.Adam([parameter], lr=1, eps=0, **options).step()


@pytest.mark.parametrize("shape", [(), (6,)])
@pytest.mark.parametrize("starts_frozen", [False, True])
def test_a_mean_follows_its_parameter_when_frozen(shape, starts_frozen):
    mean = torch.nn.Parameter(torch.zeros(shape), requires_grad=not starts_frozen)
    sampler = gf.Sampler(MODEL, GRID, mean=mean, **TORCH)
    start = sampler.sample(0).detach()
    move(mean.requires_grad_())
    mean.requires_grad_(False)
    twin, twins_mean = copy.deepcopy((sampler, mean))
    twins_mean -= 1
    assert_close(sampler.sample(0), start - 1, 1e-6)
    assert_close(twin.sample(0), start - 2, 1e-6)
    posterior = sampler.condition([(1, 1)], [0.0])
    assert_close(posterior.mean, gf.Sampler(MODEL, GRID, mean=-1).condition([(1, 1)], [0.0]).mean, 1e-6)
    mean += 1
    with pytest.raises(ValueError, match="parameter that has changed"):
        posterior.sample(0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_posterior_follows_its_values(dtype):
    values = torch.nn.Parameter(torch.ones(1, dtype=dtype))
    posterior = gf.Sampler(MODEL, GRID, **TORCH).condition([(1, 1)], values)
    for expected in 0, -1:
        move(values.requires_grad_())
        for is_trained in True, False:
            values.requires_grad_(is_trained)
            assert_close(torch.stack([posterior.sample(0), posterior.mean])[:, 1, 1], [expected] * 2, 1e-6)
            assert_close(posterior.predict([(1, 1)]).mean, [expected], 1e-6)
    twin, twins_values = copy.deepcopy((posterior, values))
    twins_values += 5
    assert_close(twin.sample(0)[1, 1], 4, 1e-6)


def test_a_view_of_a_parameter_is_followed_until_its_memory_is_replaced():
    mean = torch.nn.Parameter(torch.zeros(7))
    sampler = gf.Sampler(MODEL, GRID, mean=mean[:, None], **TORCH)
    move(mean)
    assert_close(sampler.mean, -np.ones(GRID.shape), 1e-6)
    with pytest.raises(TypeError, match="could not follow"):
        copy.deepcopy(sampler)
    mean.data = mean.data.double()
    with pytest.raises(ValueError, match="parameter that has changed"):
        sampler.sample(0)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda a: gf.Sampler(MODEL, GRID, mean=a + torch.zeros(6), **TORCH),
        lambda a: gf.Sampler(MODEL, GRID, mean=0, **TORCH).condition([(1, 1)], 2 * a[None]),
        lambda a: gf.Sampler(gf.Exponential(length=a), GRID, method="standard", torus=16, **TORCH),
    ],
    ids=["mean", "values", "length"],
)
def test_what_was_computed_from_a_parameter_is_refused_once_that_moves(make, fused):
    a = torch.nn.Parameter(torch.tensor(2.0))
    sampler = make(a)
    sampler.sample(0).sum().backward()
    move(a, fused=fused)
    with pytest.raises(ValueError, match="parameter that has changed"):
        sampler.sample(0)
    assert_close(make(a).sample(0), make(torch.tensor(1.0)).sample(0), 1e-6)


def test_a_familys_parameters_may_come_from_autocast():
    family, length = matern_family(), torch.tensor(4, dtype=torch.bfloat16, requires_grad=True)
    for given in length, length.detach():
        assert_close(family.sample(0, nu=1, length=given), family.sample(0, nu=1, length=4), 1e-12)


def test_the_default_seed_within_torch_func():
    sampler = gf.Sampler(MODEL, GRID, **TORCH)

    def total(x):
        return x * sampler.sample().sum()

    torch.manual_seed(3)
    slope = torch.func.grad(total)(leaf(2.0))
    torch.manual_seed(3)
    assert_close(slope, total(1.0), 1e-12)
    with pytest.raises(ValueError, match="draw a batch with count="):
        torch.vmap(total, randomness="different")(torch.ones(2))
