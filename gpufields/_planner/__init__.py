"""From a problem to a plan: the search among the methods."""
