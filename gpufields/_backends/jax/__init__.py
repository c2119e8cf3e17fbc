"""The JAX back end. Importing any of its modules imports JAX."""
