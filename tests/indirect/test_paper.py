"""The corrected linear systems of the paper's direct method, and the script for its figures."""

import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import binom

import pyfracvar as fv
from pyfracvar import gallery

N, H = 10, 0.1
WEIGHTS = (-1.0) ** np.arange(N + 1) * binom(0.5, np.arange(N + 1))
INNER = np.arange(1, N)


def direct(example):
    return fv.solve(example.problem, fv.Direct(N))[fv.functions("x")][1:-1]


def test_the_system_of_example_1():
    w, target = WEIGHTS, 2 * (H * np.arange(N + 1)) ** 1.5 / math.gamma(2.5)
    matrix = [
        [sum(w[m - i] * w[m - j] for m in range(max(i, j), N + 1)) for j in INNER] for i in INNER
    ]
    right = [H**0.5 * w[: N - i + 1] @ target[i:] - w[N - i] for i in INNER]
    assert np.linalg.solve(matrix, right) == pytest.approx(direct(gallery.example_1()), abs=1e-10)


def test_the_system_of_example_2():
    right = [H**1.5 / 2 * WEIGHTS[: N - i + 1].sum() + (i == N - 1) for i in INNER]
    found = np.linalg.solve(toeplitz([2, -1] + [0] * (N - 3)), right)
    assert found == pytest.approx(direct(gallery.example_2()), abs=1e-10)


def test_the_script_draws_every_figure_and_prints_the_table(tmp_path, monkeypatch, capsys):
    script = Path(__file__).parents[2] / "examples" / "paper_figures.py"
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert len(list(tmp_path.glob("*.png"))) == 10
    assert "0.3085  0.2364  0.1630  0.1157  0.0760  0.0581  0.0488" in capsys.readouterr().out
