"""What the machine allows: memory, threads, and the cache that is kept within them."""
