"""A layer imports only from those below it, and a public module shows only what it lists."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "hpsmooth"
SOURCES = sorted(p for p in PACKAGE.rglob("*") if p.suffix in (".py", ".pyi", ".pyx", ".pxd"))

# From the bottom up. A module belongs to the longest name that it starts with. The members of one
# line do not import each other.
LAYERS = [
    "_kernels reference errors _optional _tables",
    "_arrays _config _threads _times",
    "_stacks _runge_kutta",
    "linalg _discretize _frames _plotting constraints losses",
    "_clock _covariances _problem.stages results",
    "_structure",
    "_simulation",
    "model",
    "models _problem",
    "_solvers jacobians",
    "_filtering _first_order",
    "_nonlinear _fitting",
    "smoothing filtering fitting _horizon",
    "_batch horizon validation",
    "batch",
    "compat",
    "__init__",
]
LEVELS = {name: level for level, line in enumerate(LAYERS) for name in line.split()}


def dotted(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def unit_of(module):
    return max((name for name in LEVELS if f"{module}.".startswith(f"{name}.")), key=len)


def imports(path):
    """The full names of all that a file imports or cimports, but for type checking alone."""
    text = re.sub(r"^if TYPE_CHECKING:\n(    .*\n|\n)+", "", path.read_text(), flags=re.M)
    text = re.sub(r'(?s)""".*?"""', "", text)
    for module, names in re.findall(r"^ *from (\S+) c?import (\([^)]*\)|.*)", text, re.M):
        if module.startswith("."):
            dots = len(module) - len(module.lstrip("."))
            home = ["hpsmooth", *dotted(path).split(".")][:-dots]
            module = ".".join(filter(None, [*home, module[dots:]]))
        names = re.sub(r"#.*|\bas \w+", "", names)
        yield from (f"{module}.{name}" for name in re.findall(r"\w+", names))
    yield from re.findall(r"^ *c?import ([\w.]+)", text, re.M)


def test_a_layer_imports_only_from_below():
    links = {
        (dotted(path), name.removeprefix("hpsmooth."))
        for path in SOURCES
        for name in imports(path)
        if name.split(".")[0] == "hpsmooth"
    }
    assert ("_solvers.program", "linalg._filter.Filter") in links
    assert not [
        (source, target)
        for source, target in sorted(links)
        if unit_of(source) != unit_of(target) and LEVELS[unit_of(source)] <= LEVELS[unit_of(target)]
    ]


def test_the_reference_stands_alone():
    for path in (PACKAGE / "reference").glob("*.py"):
        ours = [name for name in imports(path) if name.startswith("hpsmooth")]
        assert all(name.startswith("hpsmooth.reference.") for name in ours), path


def test_only_one_module_calls_blas():
    callers = {
        dotted(path)
        for path in SOURCES
        if any(re.search("cython_(blas|lapack)", name) for name in imports(path))
    }
    assert callers == {"_kernels.lapack"}


def test_importing_needs_only_numpy_and_scipy():
    optional = ["pandas", "polars", "xarray", "dask", "matplotlib", "tqdm"]
    optional += ["pykalman", "filterpy", "simdkalman"]
    code = (
        f"import sys; sys.path[:] = {sys.path!r}; sys.modules.update(dict.fromkeys({optional}))\n"
        "from hpsmooth import *\n"
        "from hpsmooth.compat import *\n"
        "print(smooth(models.kinematic([0, 1], intensity=1, observation_cov=1), [1, 2]).success)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr


def is_public(path):
    parts = dotted(path).removesuffix("__init__").split(".")
    return not any(part.startswith("_") for part in parts)


@pytest.mark.parametrize("path", list(filter(is_public, SOURCES)), ids=dotted)
def test_a_public_module_defines_nothing_unlisted(path):
    defined, listed = set(), None
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names = {n.id for one in targets for n in ast.walk(one) if isinstance(n, ast.Name)}
            defined |= names
            if "__all__" in names:
                listed = ast.literal_eval(node.value)
    assert listed is not None
    assert {name for name in defined if not name.startswith("_")} <= set(listed)
