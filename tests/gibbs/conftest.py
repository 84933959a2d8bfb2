import sys
from pathlib import Path

# The simulated data and the comparison with Stan are the benchmarks' own.
sys.path.append(str(Path(__file__).parents[2] / "examples" / "benchmarks"))
