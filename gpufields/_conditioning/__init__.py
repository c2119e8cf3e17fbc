"""Conditioning by kriging the residual."""
