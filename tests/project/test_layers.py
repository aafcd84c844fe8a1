"""Imports run one way, in the order of docs/code.md."""

import ast
from pathlib import Path

import sce_torch

ORDER = """errors slurm limits arrays ranks threads formats config table kernels densities interactions
hartree semilocal geometry potentials adversary ascent bounds flow solver zero_point interpolation fields
autodiff result storage training api
scf dft sources summary views studies batch commands cli __main__""".split()  # noqa: SIM905
ROOT = Path(sce_torch.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_up_the_list():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for package, *names in imported(path):
            assert package != "lightning" or layer == "training", path
            if package == "sce_torch":
                assert ORDER.index(names[0]) <= ORDER.index(layer), (path, names)
