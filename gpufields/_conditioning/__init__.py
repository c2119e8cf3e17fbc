"""Conditioning by kriging the residual."""

from .sampler import ConditionalSampler

__all__ = ["ConditionalSampler"]
