"""From a model and a grid to components and a report: one file a method, and the planner that chooses."""
