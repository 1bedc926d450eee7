import subprocess
import sys

PROGRAM = """
import sys, gpytorch, scipy
import torch.distributed.nn  # small, and loaded early so that a process group can end
before = set(sys.modules)
import gpyx
print(*set(sys.modules) - before)
"""

IN_A_GROUP = """
import sys, weakref, torch, torch.distributed as dist, gpyx
dist.init_process_group("gloo", init_method=sys.argv[1], rank=0, world_size=1)
group = weakref.ref(dist.group.WORLD)
x = torch.linspace(0, 1, 30)
model = gpyx.SSGP(x, x.square(), num_frequencies=3, process_group=group()).fit(max_iter=1)
dist.destroy_process_group()
print(group())
"""


def test_importing_gpyx_loads_no_further_library():
    """SciPy's subpackages take about as long as PyTorch. ``import scipy`` leaves each until it is used."""
    added = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True).stdout.split()
    assert "gpyx.models" in added
    assert [name for name in added if name.split(".")[0] not in {"gpyx", "numpy", *sys.stdlib_module_names}] == []


def test_a_group_that_is_made_after_the_import_ends_when_it_is_destroyed(tmp_path):
    """One that lives on aborts the exit now and then. It takes a new interpreter, as the order of imports matters."""
    command = [sys.executable, "-c", IN_A_GROUP, (tmp_path / "store").as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "None"
