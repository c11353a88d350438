"""Fractional calculus on arrays."""

from pyfracvar.operators.toeplitz import gl_weights as gl_weights
