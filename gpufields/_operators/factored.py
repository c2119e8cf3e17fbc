"""A sum whose amplitudes are out in the open, for derivatives in them."""

from dataclasses import replace

from .._arrays import Array, Precision, Shape, precision_of, total
from .._arrays.ops import ArrayOps
from .._noise.stream import Given, Source
from .components import Components, anchored_if, unanchored
from .operator import Operator, Steps
from .torus import Torus, half


class Factored(Operator):
    """Each torus is a product with its amplitudes, and then a torus whose amplitudes are all 1.

    A library differentiates that product by itself, while the transform stays a tuned step, and is constant.
    """

    components: Components

    @property
    def noise_size(self) -> int:
        return self.components.noise_size

    def apply(self, steps: Steps, source: Source) -> Array:
        def of_member(member: Operator, own: Source) -> Array:
            if not isinstance(member, Torus):
                return member.apply(steps, own)
            xi = _scaled(steps.ops, member, steps.normals(own, member.noise_size))
            return steps.apply(_transform(steps.ops, member, own.dtype), Given(xi))

        return total(of_member(*pair) for pair in self.components.with_sources(source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        def of_member(member: Operator) -> Array:
            if not isinstance(member, Torus):
                return member.adjoint(steps, x)
            return _scaled(
                steps.ops, member, steps.adjoint(_transform(steps.ops, member, precision_of(x)), x)
            )

        return steps.ops.xp.concat([of_member(member) for member in self.components.members], axis=1)


def factored(operator: Operator) -> Operator:
    """The same matrix as a sum of components, which may be anchored."""
    components, is_anchored = unanchored(operator)
    assert isinstance(components, Components)
    return anchored_if(is_anchored, Factored(operator.shape, components))


def _scaled(ops: ArrayOps, torus: Torus, xi: Array) -> Array:
    pairs = ops.xp.reshape(xi, (xi.shape[0], *half(torus.torus), 2))
    return ops.xp.reshape(pairs * torus.unfolded()[..., None], xi.shape)


def _transform(ops: ArrayOps, torus: Torus, dtype: Precision) -> Components:
    orthant: Shape = tuple(size // 2 + 1 for size in torus.torus)
    return Components(torus.shape, (replace(torus, amplitude=ops.zeros(orthant, dtype) + 1, folded=True),))
