"""The mergeable state, its features' names, and an experiment's moments."""
