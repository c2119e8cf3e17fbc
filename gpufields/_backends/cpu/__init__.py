"""The tuned CPU path: a faster way to the numbers of `Factors.reference`."""
