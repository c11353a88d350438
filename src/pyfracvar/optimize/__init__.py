"""The Newton and interior-point driver with its linear solvers; no fractional calculus."""
