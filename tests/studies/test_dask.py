"""Sweeps on a Dask cluster of two worker processes, on the loopback interface."""

import logging
import os

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from studies.doubles import FIXED_END, METHOD, PLAIN, Fatal, Witness, alpha, assert_right, u, w, x

import pyfracvar as fv

LOOPBACK = "127.0.0.1"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            local_directory=tmp_path_factory.mktemp("dask"),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_workers_solve_the_points(client):
    sweep = fv.sweep(PLAIN, {w: range(1, 9)}, Witness(), executor=client.get_executor())
    for weight, solution in enumerate(sweep, start=1):
        assert_right(solution, 0.8, weight)
    assert os.getpid() not in {solution.stats["process"] for solution in sweep}


def test_measured_data_and_cells_travel(client):
    signal = fv.sampled([0, 0.5, 1], [0, 1, 0])
    problem = PLAIN.replace(lagrangian=(w * u - signal) ** 2)
    sweep = fv.sweep(problem, {w: [1, 2], alpha: [1]}, executor=client)
    np.testing.assert_allclose([solution(x, 1) for solution in sweep], [0.5, 0.25], atol=1e-6)


def test_failures_and_warnings_come_back(client):
    with pytest.warns(UserWarning, match="alpha = ") as caught:
        sweep = fv.sweep(FIXED_END, {alpha: [0.8, 0.4, -1]}, METHOD, executor=client.get_executor())
    assert [warning.category for warning in caught] == [fv.IllPosedWarning, fv.SweepWarning]
    assert [failure.parameters for failure in sweep.failures] == [{"alpha": -1}]


def test_a_worker_lost_midway_loses_no_point(client, tmp_path):
    method = Fatal(6, tmp_path / "lost")
    sweep = fv.sweep(PLAIN, {w: range(1, 13)}, method, executor=client.get_executor())
    assert int(method.mark.read_text()) != sweep[5].stats["process"]
    for weight, solution in enumerate(sweep, start=1):
        assert_right(solution, 0.8, weight)


def test_a_point_that_ends_every_worker_fails_alone(client):
    with pytest.warns(fv.SweepWarning, match="1 of the sweep's 3 .*\n.* w = 2: KilledWorker"):
        sweep = fv.sweep(PLAIN, {w: [1, 2, 4]}, Fatal(2), executor=client.get_executor())
    np.testing.assert_allclose(sweep.costs, [-1, np.nan, -0.25])
