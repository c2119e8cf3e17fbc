"""From data towards a model: `observations` reads them, and `variograms` and `spectra` summarise them."""
