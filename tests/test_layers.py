import ast
from pathlib import Path

import gpyx

ORDER = "linalg quadrature data transforms spectra inducing warping distributions kernels likelihoods inference mlls "
ORDER += "observation training knots io summary models metrics plots sklearn botorch experiments"
ROOT = Path(gpyx.__file__).parent


def test_imports_point_one_way():
    rank = {name: index for index, name in enumerate(ORDER.split())}
    wrong = []
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and not parts[0].startswith("__"):
                targets = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
                wrong += [(path, name) for name in targets if rank.get(name, -1) > rank.get(parts[0], -1)]
    assert wrong == []
