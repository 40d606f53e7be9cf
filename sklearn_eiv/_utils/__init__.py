"""Linear algebra, optimisation, parallel tasks, checks of parameters, and warnings."""
