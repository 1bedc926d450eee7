import subprocess
import sys

PROGRAM = """
import sys, gpytorch, scipy
before = set(sys.modules)
import gpyx
print(*set(sys.modules) - before)
"""


def test_importing_gpyx_loads_no_further_library():
    """SciPy's subpackages take about as long as PyTorch. ``import scipy`` leaves each until it is used."""
    added = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True).stdout.split()
    assert "gpyx.models" in added
    assert [name for name in added if name.split(".")[0] not in {"gpyx", "numpy", *sys.stdlib_module_names}] == []
