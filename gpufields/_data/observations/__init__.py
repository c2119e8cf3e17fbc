"""What was measured and where, and the covariance of those measurements under a model.

`Observations` lists the data at their `places`, in any domain. `covariance` gives their covariance matrix, in
dense blocks or as an operator. A posterior's `layout` makes observations from the user's `batches`.
"""
