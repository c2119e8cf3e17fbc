"""What a plan is made of: linear maps from noise to a field, written once on the array API."""
