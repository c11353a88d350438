"""Many solves at once: sweeps over parameters, and convergence under refinement."""
