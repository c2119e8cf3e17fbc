"""The planner, which finds the cheapest exact algorithm for a model and a domain, and precomputes its *plan*.

`assembly` divides a model into parts, `caching` reuses their plans, and `search` chooses among the methods.
"""
