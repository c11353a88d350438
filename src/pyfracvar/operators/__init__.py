"""Fractional calculus on arrays."""
