"""Linear maps from noise to fields, written once on the array API. `operator.py` has their interface."""
