"""What is public. A release may add to these lists, and may never take from them."""

import inspect
import re
import subprocess
import sys
from dataclasses import fields
from functools import reduce
from pathlib import Path

import pytest
import typer.main
from fits import forecast

import stanbounce
from stanbounce.cli.app import app
from stanbounce.dynamics.request import Request
from stanbounce.gibbs.options import RUN_OPTIONS
from stanbounce.run.api import RESUME_OPTIONS
from stanbounce.run.options import Options

ROOT = Path(__file__).parents[2]
ERRORS = """DataError InitializationError MissingDependencyError ModelError OptionError SamplingError
    StanBounceError StorageError"""
NAMES = """BouncyKernel FactorTarget Fit LogisticRegression Model TruncatedGaussian cmdstan_path compare
    generate_quantities gibbs laplace load marginal_likelihood optimize pathfinder plot_trajectory resume
    sample sample_many"""

# A default written as ... is a matter of tuning, and may change.
SIGNATURES = {
    "sample_many": "program, datasets, **options",
    "resume": "folder, program=None, data=None, **options",
    "load": "folder",
    "cmdstan_path": "",
    "optimize": "program, data=None, *, jacobian=False, iterations=2000, seed=None, inits=None, "
    "backend='auto'",
    "laplace": "program, data=None, *, jacobian=True, draws=1000, seed=None, inits=None, backend='auto'",
    "pathfinder": "program, data=None, *, paths=4, draws=1000, seed=None, inits=None, backend='auto'",
    "generate_quantities": "program, data=None, *, fit, seed=None, cores=None, keep=None, output=None, "
    "overwrite=False, backend='auto'",
    "marginal_likelihood": "fit, observed=None",
    "compare": "program, data=None, *, samplers=(), baseline='auto', cmdstan_exe=None, chains=4, draws=1000, "
    "seed=None, cores=1, backend='auto', fast_math=True, **dynamics",
    "Model": "program, data=None, *, backend='auto', seed=None",
    "Model.from_source": "code, data_json, name='model', backend='auto', *, seed=None",
    "Model.bridgestan": "self",
    "Fit.keys": "self",
    "Fit.columns": "self, block=None",
    "Fit.summary": "self, variables=None, *, max_rows=None",
    "Fit.to_arviz": "self, *, dims=None, coords=None, log_likelihood=None, posterior_predictive=(), "
    "observed_data=()",
    "Fit.save": "self, folder, *, overwrite=False",
    "TruncatedGaussian": "mean, precision, *, lower=-inf, upper=inf",
    "LogisticRegression": "design, outcomes, *, prior_scale",
    "LogisticRegression.with_prior_scale": "self, prior_scale",
    "FactorTarget": "factors",
    "BouncyKernel": "travel_time, *, surrogate='flat', integrator='exact', inertia='single', step_size=None, "
    "refresh_interval=None, refresh_rate=None",
    "BouncyKernel.transition": "self, target, position, rng, *, scale=1.0, centre=0.0",
    "BouncyKernel.launch": "self, target, position, rng",
    "BouncyKernel.simulate": "self, target, motion, time, rng=None, *, scale=1.0, centre=0.0",
    "plot_trajectory": "target, kernel, motion, time, rng=None, *, scale=1.0, centre=0.0, "
    "coordinates=(0, 1), axes=None, **style",
    "gibbs.sparse_logistic": "X, y, *, exponent=0.5, global_scale=None, intercept=True, method=..., "
    "travel_time=..., step_size=..., refresh_rate=..., preconditioner=..., **options",
    "gibbs.phylogenetic_probit": "tree, traits, *, splitting=..., method=..., travel_time=..., "
    "step_size=..., refresh_rate=..., **options",
}
FIT = """chains columns draws dynamics evaluations keys name save seed stats status summary timing to_arviz
    variables warmup warnings"""
MODEL = """backend bridgestan code data_file data_json dimension fingerprint from_source load_seconds name
    notes stan_file variables"""
STATS = "lp accept_stat step_size n_evaluations n_bounces energy_error divergent energy n_undefined log_ratio"

DYNAMICS = "warmup surrogate integrator inertia travel_time step_size metric refresh_interval refresh_rate"
RUN = """chains draws thin seed cores inits tuning backend keep output overwrite progress target_ess
    max_time executor fast_math threads_per_chain save_warmup"""
RESUME = "draws target_ess max_time cores progress executor"
GIBBS = "chains draws warmup thin seed cores keep output overwrite target_ess max_time progress executor"
COMPARE = "baseline cmdstan_exe chains draws seed cores backend fast_math no_fast_math"
LOOK = "data output overwrite seed inits backend json"
GIBBS_FLAGS = f"method travel_time step_size refresh_rate {GIBBS} no_progress max_rows json"
# Each command's argument, and its flags. A flag that takes a list is in the singular, and is repeated.
COMMANDS = {
    "sample": (
        "program",
        f"data {RUN} {DYNAMICS} target_accept discontinuous no_fast_math no_progress max_rows json",
    ),
    "resume": ("folder", f"program {RESUME} no_progress max_rows json"),
    "summary": ("folder", "variables max_rows json"),
    "generate-quantities": ("program", "fit data output overwrite seed cores keep backend max_rows json"),
    "marginal-likelihood": ("folder", "observed json"),
    "sparse-logistic": (
        "table",
        f"outcome ignore matrix exponent global_scale intercept no_intercept preconditioner {GIBBS_FLAGS}",
    ),
    "phylogenetic-probit": ("tree traits", f"splitting {GIBBS_FLAGS}"),
    "optimize": ("program", f"{LOOK} jacobian no_jacobian iterations"),
    "laplace": ("program", f"{LOOK} jacobian no_jacobian draws max_rows"),
    "pathfinder": ("program", f"{LOOK} paths draws max_rows"),
    "cmdstan": ("", ""),
    "brms": ("", ""),
    "compare": ("program", f"data sampler {COMPARE} {DYNAMICS} report json"),
    "bench": (
        "source",
        "output model names sampler seeds seed chains draws time_limit backend workers executor retry json "
        "fast_math no_fast_math developed_on",
    ),
}


def words(text):
    return sorted(text.split())


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


def test_names():
    assert sorted(stanbounce.__all__) == dir(stanbounce) == words(f"{ERRORS} {NAMES}")
    assert sorted(stanbounce.gibbs.__all__) == ["phylogenetic_probit", "sparse_logistic"]
    assert all(issubclass(getattr(stanbounce, name), stanbounce.StanBounceError) for name in words(ERRORS))


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    free = re.findall(r"(\w+)=\.\.\.", SIGNATURES[name])
    found = inspect.signature(reduce(getattr, name.split("."), stanbounce)).parameters.values()
    plain = [p.replace(annotation=p.empty, default=... if p.name in free else p.default) for p in found]
    assert str(inspect.Signature(plain)).replace("Ellipsis", "...") == f"({SIGNATURES[name]})"


def test_attributes():
    fit = stanbounce.sample(forecast(), chains=1, draws=10, seed=1)
    assert public(fit) == words(FIT)
    assert public(forecast()) == words(MODEL)
    assert public(stanbounce.BouncyKernel) == ["launch", "simulate", "transition"]
    assert sorted(fit.stats) == words(STATS)
    assert sorted(fit.summary()["rate"]) == words("mean mcse sd q5 q50 q95 ess_bulk ess_tail r_hat")


def test_keyword_options():
    assert sorted(field.name for field in fields(Options)) == words(RUN)
    assert sorted(field.name for field in fields(Request)) == words(f"{DYNAMICS} target_accept discontinuous")
    assert sorted(RESUME_OPTIONS) == words(RESUME)
    assert sorted(RUN_OPTIONS) == words(GIBBS)


def test_sample_lists_every_option_with_its_type_and_default():
    program, data, *keywords, rest = inspect.signature(stanbounce.sample).parameters.values()
    assert (program.name, data.name, data.default, rest.kind) == ("program", "data", None, rest.VAR_KEYWORD)
    assert {p.name: p.default for p in keywords} == {
        f.name: f.default for f in fields(Options) + fields(Request)
    }
    for keyword in keywords:
        assert keyword.kind == keyword.KEYWORD_ONLY
        assert keyword.annotation is not keyword.empty
        assert re.search(rf"\b{keyword.name}[,:]", stanbounce.sample.__doc__)


def test_commands_take_the_librarys_options_with_dashes():
    commands = typer.main.get_command(app).commands
    assert sorted(commands) == sorted(COMMANDS)
    for name, (argument, flags) in COMMANDS.items():
        found = [spelling for p in commands[name].params for spelling in p.opts + p.secondary_opts]
        assert sorted(found) == sorted(
            [*argument.split(), *(f"--{flag.replace('_', '-')}" for flag in words(flags))]
        )


def test_editors_can_see_every_name():
    """The names load lazily, so type checkers need imports of their own."""
    source = Path(stanbounce.__file__).read_text()
    imported = re.findall(r"^    from stanbounce\S* import (.+)", source, re.MULTILINE)
    assert words(" ".join(imported).replace(",", "")) == words(NAMES)


def test_importing_loads_nothing_heavy():
    code = "import sys, stanbounce; print(*{'numba', 'numpy', 'scipy', 'stanli'} & sys.modules.keys())"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == ""
