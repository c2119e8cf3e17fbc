"""What was measured and where, and the covariance of those measurements under a model.

`batches` and `linear` check the data of one `condition...` call, and `layout` joins the calls that make a
posterior. `observations` lists the data one per row, for kriging and likelihoods alike. `covariance` gives
their covariance matrix, in dense blocks or as an operator. `mean` and `drift` describe their expected value.
"""
