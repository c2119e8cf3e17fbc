"""The published methods of circulant embedding, one per file.

Each has `candidates(problem)`, which yields the embeddings to try, in order of estimated cost.

- Wood and Chan (1994): `standard`, and `approximate` for their section 4.
- Stein (2002): `intrinsic`. `motion` embeds the increments of fractional Brownian motion on a line.
- Gneiting, Ševčíková, Percival, Schlather and Jiang (2006): `cutoff` and `intrinsic`.
- Davies and Bryant (2013) apply `standard` to log-Gaussian Cox processes, as the public module `cox` does.
- NAG's routine g05zqf sets up Wood and Chan's embedding. The public module `nag` has its interface.
"""
