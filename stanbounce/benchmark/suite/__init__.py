"""`bench`: many models, samplers and seeds."""

from typing import Any

from stanbounce.run.options import Options

# What a suite does where neither its file nor the command line says.
DEFAULTS: dict[str, Any] = {
    "samplers": None,  # stanbounce and cmdstan, or stan where no CmdStan is installed.
    "seeds": 3,
    "chains": Options.chains,
    "draws": Options.draws,
    "time_limit": 600,
    "backend": Options.backend,
    "fast_math": Options.fast_math,
    "developed_on": [],
}
