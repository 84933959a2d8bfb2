"""What an executable does with its command line."""

import sys
from pathlib import Path

from stanbounce import __version__
from stanbounce.cmdstan import VERSION
from stanbounce.cmdstan.arguments import METHODS, Arguments
from stanbounce.cmdstan.call import Call, say
from stanbounce.cmdstan.program import Program


def execute(script: Path, words: list[str]) -> int:
    program = Program.read(script)
    if words == ["info"]:
        say(*(f"stan_version_{part} = {value}" for part, value in VERSION.items()))
        say(f"STAN_THREADS={str(program.threads).lower()}", "STAN_MPI=false", "STAN_OPENCL=false")
        say("STAN_NO_RANGE_CHECKS=false", f"stanbounce_version = {__version__}")
        return 0
    if {"help", "help-all"} & {*words}:
        say(f"{script} was built by stanbounce, and takes CmdStan's arguments. These are their defaults.")
        for method in [word for word in METHODS if {word, f"method={word}"} & {*words}] or METHODS:
            say("", *Arguments([method]).lines())
        return 0
    call = Call(program, arguments := Arguments(words))
    sys.stderr = sys.stdout  # CmdStan puts there what the program prints.
    call.begin()
    if arguments["method"] == "sample" and arguments["algorithm"] == "hmc":
        from stanbounce.cmdstan.sampling import sample

        return sample(call)
    from stanbounce.cmdstan import methods

    return methods.run(call)
