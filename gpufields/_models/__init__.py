"""Covariance models: immutable objects that do not depend on any grid or device.

`base` defines `Model`. `terms` defines the objects that evaluate a model for the rest of the library.
"""
