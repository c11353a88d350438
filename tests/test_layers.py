"""Imports run one way through the layers, and work on arrays stays clear of SymPy."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src"
LAYERS = [
    "errors",
    "_arrays",
    "_core",
    "_moments",
    "operators",
    "fast",
    "expansions",
    "model",
    "optimize",
    "results",
    "methods",
    "gallery",
    "studies",
    "__main__",
]
MODULES = sorted(
    path.relative_to(SOURCE)
    for pattern in ("*.py", "*.pyx")
    for path in SOURCE.glob(f"pyfracvar/**/{pattern}")
    if path != SOURCE / "pyfracvar/__init__.py"
)


def imports(module):
    """The full names that a file imports, also inside its functions."""
    text = (SOURCE / module).read_text("utf-8")
    if module.suffix == ".pyx":
        text = "\n".join(re.findall(r"^ *((?:from \S+ )?import \w[\w.]*)", text, re.MULTILINE))
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), ".".join(module.parts[:-1]))
            yield from (f"{home}.{alias.name}" for alias in node.names)


def breaks_the_order(layer, name):
    package, _, rest = name.partition(".")
    if package != "pyfracvar" or rest == "__version__" or layer == "__main__":
        return False
    # The package's own namespace reaches every layer.
    return rest.split(".")[0] not in LAYERS[: LAYERS.index(layer) + 1]


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_a_layer_imports_only_from_those_before_it(module):
    layer = Path(module.parts[1]).stem
    assert layer in LAYERS
    assert [name for name in imports(module) if breaks_the_order(layer, name)] == []


def test_work_on_arrays_loads_neither_sympy_nor_scipy():
    code = """if True:
        import sys, pyfracvar as fv
        fv.derivative([1, 2, 4], [0, 1, 3], 0.5), fv.integral([1, 2, 4], 0.1, 0.5)
        fv.gl_weights(0.5, 3), fv.HistorySum(0.5).push(1), fv.set_threads(fv.get_threads())
        assert not {"sympy", "scipy"} & set(sys.modules)
        fv.mittag_leffler([-1, 2], 0.5)
        assert "sympy" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
