"""What only a new interpreter shows: the time to a first result, and the peak of memory."""

import subprocess
import sys

import pytest
import rows

# Unlike ru_maxrss, VmHWM starts afresh in a child process.
PEAK = """
import re
import pyfracvar as fv

def peak():
    with open("/proc/self/status") as status:
        return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read())[1])

problem = fv.gallery.{name}().problem
fv.solve(problem, fv.Direct(100))
before = peak()
solution = fv.solve(problem, fv.Direct({n}))
curves = [solution[function] for function in problem.functions]
print(before, peak())
"""

FIRST_SOLVE = """
import pyfracvar as fv
x, u = fv.functions("x u")
problem = fv.Problem(
    interval=(0, 1),
    lagrangian=(x**2 + u**2) / 2,
    dynamics={{fv.Caputo(x, 0.8): -x + u}},
    initial={{x: 1}},
)
assert abs(fv.solve(problem, {method}).cost - 0.167) < 1e-3
"""

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def peak_bytes(benchmark, name, n):
    """The peak after a small solve, and after the large one."""
    output = benchmark.pedantic(python, (PEAK.format(name=name, n=n),), rounds=1)
    return map(int, output.split())


@on_linux
@pytest.mark.parametrize("name", ["time_invariant", "cubic", "bounded"])
def test_memory_of_one_state(benchmark, name):
    rows.ours(benchmark, f"New process: {name.replace('_', '-')} problem, n = 10⁶")
    before, after = peak_bytes(benchmark, name, 10**6)
    rows.figure(benchmark, "peak bytes a node", round((after - before) / 10**6), ceiling=600)


@on_linux
def test_memory_of_the_epidemic(benchmark):
    rows.ours(benchmark, "New process: epidemic, n = 10⁵")
    _, after = peak_bytes(benchmark, "epidemic", 10**5)
    rows.figure(benchmark, "peak GB", after / 1e9, ceiling=4)


@pytest.mark.parametrize("role", ["ours", "peer"])
@pytest.mark.parametrize(
    ("work", "code", "imports"),
    [
        (
            "import and a first derivative",
            "import pyfracvar as fv; fv.derivative([0, 1, 4], 1, 0.5)",
            "numpy",
        ),
        (
            "import and a first `Direct(1000)`",
            FIRST_SOLVE.format(method="fv.Direct(1000)"),
            "numpy, scipy.special, sympy",
        ),
        (
            "import and a first `Spectral()`",
            FIRST_SOLVE.format(method="None"),
            "numpy, scipy.special, sympy",
        ),
    ],
    ids=["derivative", "direct", "spectral"],
)
def test_latency(benchmark, role, work, code, imports):
    group = f"New process: {work}"
    if role == "ours":
        rows.ours(benchmark, group)
    else:
        code = f"import {imports}"
        rows.peer(benchmark, group, f"`{code}` alone")
    benchmark.pedantic(python, (code,), rounds=3)
