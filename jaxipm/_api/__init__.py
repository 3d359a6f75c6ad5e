"""The entry points: checks, defaults, and the choice of linear solver."""
