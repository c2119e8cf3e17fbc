"""Matrix-free linear operators from noise to fields, written once on the array API.

A field is `A xi` for a vector `xi` of standard normals. `operator.py` defines the interface of such a matrix
`A`, `noise/` generates `xi`, and the other modules implement particular matrices.
"""
