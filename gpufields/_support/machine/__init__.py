"""The process and its resources: memory, threads, signals, progress bars and the cache of plans."""
