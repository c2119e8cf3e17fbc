"""The methods, one a file. Each has `candidates(problem)`, which yields its plans in order of cost."""
