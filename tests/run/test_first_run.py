import subprocess
import sys

SCRIPT = """
import sys
import stanbounce
from stanbounce.dynamics.chain import run
from stanbounce.results.mixing_loops import diagnose
from stanbounce.run import first_run
from stanbounce.targets.stan_calls import write_outputs

first_run.rehearse_chain(), first_run.rehearse_fits(), first_run.rehearse_diagnostics()
first_run.rehearse_outputs()
rehearsed = len(write_outputs.signatures)
model = stanbounce.Model.from_source("parameters { vector[50] x; } model { x ~ logistic(0, 1); }", {})
stanbounce.sample(model, seed=1).summary()
counts = [len(entry.signatures) for entry in (run, diagnose, write_outputs)]
print(rehearsed, *counts, "numba.np.linalg" in sys.modules)
"""


def test_rehearsals_compile_what_a_run_uses_and_later_runs_import_no_compiler():
    first, second = (subprocess.check_output([sys.executable, "-c", SCRIPT], text=True) for _ in "12")
    assert (first[:7], second) == ("1 1 1 1", "1 1 1 1 False\n")
