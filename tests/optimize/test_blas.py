"""The limit on BLAS's threads is given back, in whatever order its users leave."""

from threadpoolctl import threadpool_info, threadpool_limits

from pyfracvar.optimize.blas import serial_blas


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if "scipy" in pool["prefix"]}


def test_overlapping_users():
    first, second = serial_blas(), serial_blas()
    with threadpool_limits(2):
        before = counts()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before
