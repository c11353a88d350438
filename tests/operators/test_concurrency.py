import os
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pyfracvar as fv


def run_python(code):
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], check=True, timeout=120)


def test_the_thread_count_can_be_set():
    before = fv.get_threads()
    x, t = np.random.default_rng(0).normal(size=(5, 3000)), np.arange(3000) ** 1.5
    try:
        fv.set_threads(1)
        expected = fv.integral(x, t, 0.5)
        fv.set_threads(3)
        assert fv.get_threads() == 3
        assert np.array_equal(fv.integral(x, t, 0.5), expected)
    finally:
        fv.set_threads(before)
    for count in (0, 257, 1.5, None):
        with pytest.raises(fv.ProblemError, match="thread count"):
            fv.set_threads(count)


def test_python_threads_share_plans():
    x, orders = np.random.default_rng(0).normal(size=200_000), [0.21, 0.47, 1.63] * 8
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda order: fv.derivative(x, 0.1, order), orders))
    for order, result in zip(orders, results, strict=True):
        assert np.array_equal(result, fv.derivative(x, 0.1, order))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_works_after_the_parent_used_threads():
    run_python("""
        import os, numpy as np, pyfracvar as fv
        fv.set_threads(2)
        x = np.arange(500_000.0)
        expected = fv.derivative(x, 1, 0.5)
        if os.fork() == 0:
            os._exit(not np.array_equal(fv.derivative(x, 1, 0.5), expected))
        assert os.wait()[1] == 0
    """)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs setitimer")
def test_a_signal_stops_a_long_kernel():
    # Left alone, this call outlasts the timeout of run_python.
    run_python("""
        import signal, sys, numpy as np, pyfracvar as fv
        t = np.append(0, np.geomspace(1e-270, 1, 2_000_000))
        x, integral = np.array([t, t]), fv.integral
        signal.signal(signal.SIGALRM, lambda *_: sys.exit(0))
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        integral(x, t, 140.5)
        sys.exit(1)
    """)
