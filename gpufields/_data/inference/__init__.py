"""From data towards a model. `observations` reads them, and `variograms` and `spectra` summarise them.

`likelihood` chooses among the routes `exact`, `circulant` and `stochastic`.
"""
