"""Fractional calculus on arrays."""

from pyfracvar.operators.calculus import derivative as derivative
from pyfracvar.operators.calculus import integral as integral
from pyfracvar.operators.mittag_leffler import mittag_leffler as mittag_leffler
from pyfracvar.operators.threads import get_threads as get_threads
from pyfracvar.operators.threads import set_threads as set_threads
from pyfracvar.operators.toeplitz import gl_weights as gl_weights
