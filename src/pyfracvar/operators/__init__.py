"""Fractional calculus on arrays."""

from pyfracvar.operators.mittag_leffler import mittag_leffler as mittag_leffler
from pyfracvar.operators.toeplitz import gl_weights as gl_weights
