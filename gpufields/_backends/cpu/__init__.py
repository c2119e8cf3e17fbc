"""The NumPy back end: a faster way to the numbers of `Components.reference`, compiled by LLVM."""
