"""Saving and loading solutions."""

import io
import json
import math
import pickle
import stat
import tracemalloc
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy
from matplotlib.figure import Figure

import pyfracvar as fv
from pyfracvar import _arrays, gallery

FILES = Path(__file__).parent / "files"
SAMPLES, CELLS = FILES / "version-1-samples.npz", FILES / "version-1-cells.npz"
x, u = fv.functions("x u")
CASES = {
    "gl": (gallery.cubic(), fv.Direct(50)),
    "midpoint, bounds": (gallery.bounded(), fv.Direct(50, "midpoint")),
    "free time": (gallery.minimum_time(), fv.Direct(40)),
    "simulation": (gallery.stiff(), fv.Direct(30)),
    "cells": (gallery.cubic(), fv.Spectral()),
    "tiny cells": (gallery.fixed_end(0.6), fv.Spectral()),
    "mirrored cells": (gallery.fixed_end_mirror(), fv.Spectral()),
    "logarithmic cells": (gallery.hadamard(), fv.Spectral()),
    "moments": (gallery.time_invariant(), fv.Moments(4)),
    "integer expansion": (gallery.example_4(), fv.IntegerExpansion(1)),
}


@cache
def solved(case):
    example, method = CASES[case]
    return fv.solve(example.problem, method)


def round_trip(solution):
    solution.save(stream := io.BytesIO())
    return fv.load(io.BytesIO(stream.getvalue()))


def altered(path, header=None, write=np.savez, **arrays):
    """A saved file with other entries in its header, and other members (None drops one)."""
    with np.load(path) as archive:
        members = dict(archive)
    text = json.dumps(json.loads(members["header"].tobytes()) | (header or {}))
    members |= {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    write(stream := io.BytesIO(), **{k: v for k, v in members.items() if v is not None})
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("duplicate", [round_trip, lambda s: pickle.loads(pickle.dumps(s))])
@pytest.mark.parametrize("case", CASES)
def test_a_copy_is_the_same_to_the_bit(case, duplicate):
    solution = solved(case)
    loaded = duplicate(solution)
    for field in ("cost", "extremum", "error_estimate", "stats", "parameters", "multipliers"):
        assert getattr(loaded, field) == getattr(solution, field)
    np.testing.assert_array_equal(loaded.t, solution.t)
    times = np.linspace(*solution.t[[0, -1]], 37)
    assert list(loaded.curves.names()) == list(solution.curves.names())
    for name in solution.curves.names():
        np.testing.assert_array_equal(loaded.curves.nodal(name), solution.curves.nodal(name))
        np.testing.assert_array_equal(
            loaded.curves.at(name, times), solution.curves.at(name, times)
        )


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_solution_is_plotted_and_serves_as_a_guess(case):
    (example, method), loaded = CASES[case], round_trip(solved(case))
    assert len(loaded.plot(ax=Figure().subplots()).lines) == len(example.problem.functions)
    again = fv.solve(example.problem, method, guess=loaded)
    assert again.cost == pytest.approx(loaded.cost, rel=1e-6, abs=1e-12)


def test_a_loaded_guess_saves_iterations():
    cold, warm, loaded = (
        fv.solve(gallery.cubic().problem, fv.Direct(1000), guess=guess).stats["iterations"]
        for guess in (None, solved("cells"), round_trip(solved("cells")))
    )
    assert loaded == warm < cold


def test_cells_below_the_spacing_of_doubles_survive():
    saved, loaded = solved("tiny cells").curves, round_trip(solved("tiny cells")).curves
    assert saved.cells.widths[-1] < 1e-20
    np.testing.assert_array_equal(loaded.cells.widths, saved.cells.widths)
    np.testing.assert_array_equal(loaded.values["x(t)"], saved.values["x(t)"])


def test_parameters_and_the_time_symbol_are_kept():
    s, alpha = sympy.symbols("σ alpha")
    q = sympy.Function("θ")(s)
    lagrangian = (fv.Caputo(q, alpha) - s) ** 2
    own = fv.Problem(
        interval=(0, 1), lagrangian=lagrangian, initial={q: 0}, parameters={alpha: 0.7}
    )
    loaded = round_trip(fv.solve(own, fv.Direct(10)))
    assert loaded.functions == (q,)
    np.testing.assert_allclose(loaded[alpha * fv.Caputo(q, alpha) / s][1:], 0.7)


def test_the_last_iterate_of_a_failure_can_be_saved(regulator):
    with pytest.raises(fv.NotFiniteError) as failure:
        fv.solve(regulator.replace(lagrangian=sympy.log(fv.t - 0.5) * x + u**2), fv.Direct(10))
    assert math.isnan(round_trip(failure.value.solution).cost)


def test_stats_of_other_types_become_plain():
    stats = {"count": np.int64(3), "row": np.arange(2.0), "place": Path("a")}
    loaded = round_trip(replace(solved("gl"), stats=stats))
    assert loaded.stats == {"count": 3, "row": [0, 1], "place": "a"}


@pytest.mark.parametrize(("path", "tolerance"), [(SAMPLES, 2e-3), (CELLS, 1e-5)], ids=["0", "1"])
def test_files_of_version_1_stay_readable(path, tolerance):
    """Both hold the least ∫(Dᵅx)² with x(0) = 0 and ∫x = 1, at α = ¾. There Dᵅx = c (1 − t)ᵅ."""
    solution, alpha = fv.load(path), sympy.Symbol("alpha")
    cost = 2.5 * math.gamma(1.75) ** 2
    assert solution.cost == pytest.approx(cost, rel=tolerance)
    assert solution.extremum == "minimum"
    assert solution.multiplier(x, of="integrals") == pytest.approx(-2 * cost, rel=tolerance)
    times = np.array([0.1, 0.33, 0.8])
    exact = 2.5 * math.gamma(1.75) * (1 - times) ** 0.75
    np.testing.assert_allclose(solution(fv.Caputo(x, alpha), times), exact, rtol=tolerance)
    np.testing.assert_allclose(solution.costate(x, times), -2 * exact, rtol=tolerance)
    assert solution[x][0] == 0


def test_numpy_alone_reads_a_file(tmp_path):
    solved("gl").save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz", allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())
        curve = archive[f"curve_{header['curves'].index('u(t)')}"]
    assert (header["format"], header["version"]) == ("pyfracvar solution", 1)
    np.testing.assert_array_equal(curve, solved("gl")[u])


def test_a_compressed_or_big_endian_file_loads():
    times = fv.load(SAMPLES).t
    loaded = fv.load(altered(SAMPLES, write=np.savez_compressed, t=times.astype(">f8")))
    np.testing.assert_array_equal(loaded.t, times)


def test_the_path_is_taken_as_it_is(tmp_path):
    solved("gl").save(str(tmp_path / "run 0.5"))
    assert [path.name for path in tmp_path.iterdir()] == ["run 0.5"]
    assert fv.load(tmp_path / "run 0.5").cost == solved("gl").cost


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, failure):
    solved("gl").save(path := tmp_path / "a.npz")
    before = path.read_bytes()

    def write_half(stream, **members):
        stream.write(before[:100])
        stream.flush()
        assert path.read_bytes() == before
        raise failure

    monkeypatch.setattr(np, "savez", write_half)
    with pytest.raises(type(failure)):
        solved("cells").save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def test_saving_again_keeps_the_link_and_the_permissions(tmp_path):
    solved("gl").save(target := tmp_path / "a.npz")
    target.chmod(0o640)
    (link := tmp_path / "latest.npz").symlink_to(target)
    solved("cells").save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    assert fv.load(target).cost == solved("cells").cost


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"a\.npz"):
        solved("gl").save(tmp_path / "missing" / "a.npz")
    with pytest.raises(FileNotFoundError):
        fv.load(tmp_path / "a.npz")
    with pytest.raises(fv.ProblemError, match="not a regular file"):
        solved("gl").save(tmp_path)
    for call in (solved("gl").save, fv.load):
        for given in (None, 3, io.StringIO()):
            with pytest.raises(fv.ProblemError, match="a path or a file opened in binary mode"):
                call(given)


def test_a_truncated_file_is_refused_at_any_length():
    whole = CELLS.read_bytes()
    for length in [*range(0, len(whole), 97), len(whole) - 1]:
        with pytest.raises(fv.ProblemError, match="truncated or damaged"):
            fv.load(io.BytesIO(whole[:length]))


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_a_changed_byte_is_refused_or_changes_nothing(write):
    original = fv.solve(gallery.example_1().problem, fv.Direct(3))
    original.save(stream := io.BytesIO())
    whole, refused = altered(io.BytesIO(stream.getvalue()), write=write).getvalue(), 0
    for place in range(0, len(whole), 3):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        try:
            loaded = fv.load(io.BytesIO(damaged))
        except fv.ProblemError:
            refused += 1
        else:
            assert loaded.cost == original.cost
            assert list(loaded[x * fv.t]) == list(original[x * fv.t])
    assert refused > len(whole) / 6


@pytest.mark.parametrize(
    "write",
    [
        lambda stream: stream.write(b"t,x\n0,1\n"),
        lambda stream: pickle.dump({"cost": 1}, stream),
        lambda stream: np.save(stream, np.arange(3)),
        lambda stream: np.savez(stream, t=np.arange(3)),
        lambda stream: np.savez(stream, header="my own data"),
        lambda stream: stream.write(altered(SAMPLES, {"format": "other"}).getvalue()),
    ],
)
def test_a_foreign_file_is_refused(write, tmp_path):
    with (tmp_path / "other.npz").open("wb") as stream:
        write(stream)
    with pytest.raises(fv.ProblemError, match=r"other\.npz is not a solution that pyfracvar saved"):
        fv.load(tmp_path / "other.npz")


def test_a_newer_file_asks_for_an_upgrade():
    with pytest.raises(fv.ProblemError, match=r"version 2, newer than .* upgrade"):
        fv.load(altered(SAMPLES, {"version": 2, "mesh": "anything"}, t=None))


@pytest.mark.parametrize(
    ("path", "header", "arrays"),
    [
        *((SAMPLES, {key: [1]}, {}) for key in ("version", "cost", "extremum", "error_estimate")),
        *((SAMPLES, {key: [1]}, {}) for key in ("stats", "parameters", "time", "curves", "mesh")),
        (SAMPLES, {"version": 0}, {}),
        (SAMPLES, {"parameters": {"alpha": "1/2"}}, {}),
        (SAMPLES, {"curves": ["x(t)", "x(t)"]}, {}),
        (SAMPLES, {"mesh": {"kind": "samples", "degree": 2}}, {}),
        (SAMPLES, {"mesh": {"kind": "wavelets"}}, {}),
        (SAMPLES, {}, {"curve_0": None}),
        (SAMPLES, {}, {"curve_0": np.zeros(3)}),
        (SAMPLES, {}, {"t": np.zeros((2, 2))}),
        (SAMPLES, {"curves": []}, {"t": np.array([1.0, 0.0])}),
        (SAMPLES, {"curves": []}, {"t": np.array([0.0, np.nan])}),
        (CELLS, {"mesh": {"kind": "cells", "points": 10**9, "logarithmic": False}}, {}),
        (CELLS, {}, {"interval": np.array([1.0, 0.0])}),
        (CELLS, {}, {"widths": np.array([0.5, 0.25])}),
        (CELLS, {}, {"widths": np.array([0.5, 0.5])}),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(path, header, arrays):
    with pytest.raises(fv.ProblemError, match="damaged"):
        fv.load(altered(path, header, **arrays))


class Announcer:
    def __reduce__(self):
        return print, ("unpickled",)


def test_nothing_is_unpickled_or_evaluated(capsys):
    with pytest.raises(fv.ProblemError, match="no row 't' of type float64"):
        fv.load(altered(SAMPLES, t=np.array([Announcer()] * 2)))
    code = "print('evaluated')"
    loaded = fv.load(altered(SAMPLES, {"time": code, "curves": [f"{code}(t)"]}))
    assert len(loaded.plot(ax=Figure().subplots()).lines) == 1
    assert code in repr(loaded)
    assert capsys.readouterr().out == ""


def peak_of_refusal(stream, message):
    tracemalloc.start()
    try:
        with pytest.raises(fv.ProblemError, match=message):
            fv.load(stream)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_false_length_takes_no_memory():
    stream = altered(SAMPLES, t=None)
    with zipfile.ZipFile(stream, "a") as archive, archive.open("t.npy", "w") as member:
        layout = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
        np.lib.format.write_array_header_1_0(member, layout)
    assert peak_of_refusal(io.BytesIO(stream.getvalue()), "wrong length") < 1e6


def test_a_file_too_large_for_the_memory_takes_none(monkeypatch):
    monkeypatch.setattr(_arrays, "memory_limit", lambda: 10**8)
    stream = altered(SAMPLES, write=np.savez_compressed, t=np.zeros(10**7))
    assert peak_of_refusal(stream, "GB of memory") < 1e6


def test_the_header_has_a_limit():
    stats = {"note": "a" * 5_000_000}
    assert peak_of_refusal(altered(SAMPLES, {"stats": stats}), "wrong length") < 1e6
    with pytest.raises(fv.ProblemError, match=r"solution\.stats"):
        round_trip(replace(solved("gl"), stats=stats))
