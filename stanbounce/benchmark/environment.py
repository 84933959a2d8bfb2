"""The hardware and software that a figure was measured on."""

import hashlib
import platform
import re
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from stanbounce import __version__
from stanbounce.benchmark.samplers.names import KINDS
from stanbounce.run.options import available_cores

_PACKAGES = ("stanli", "bridgestan", "numba", "numpy", "cmdstanpy", "nutpie", "walnutpie")


@cache
def environment() -> dict[str, Any]:
    """This machine, and the versions of the packages that are installed."""
    versions = {"python": platform.python_version(), "stanbounce": __version__}
    versions |= {package: version for package in _PACKAGES if (version := _version(package))}
    system = f"{platform.system()} {platform.machine()}"
    return {"processor": _processor(), "cores": available_cores(), "system": system, "versions": versions}


def describe(environment: dict[str, Any]) -> str:
    """An environment as a sentence."""
    versions = ", ".join(f"{name} {version}" for name, version in environment["versions"].items())
    return f"{environment['processor']}, {environment['cores']} cores, {environment['system']}; {versions}."


@cache
def implementation(kind: str) -> str:
    """What identifies the code of a sampler and of its gradients.

    For stanbounce that is its source, which a developer changes far more often than its version number.
    """
    names = sorted({"stanli", "bridgestan", KINDS[kind].package} - {"stanbounce"})
    parts = [f"{name} {_version(name)}" for name in names]
    if kind == "stanbounce":
        root, digest = Path(__file__).parents[1], hashlib.sha256()
        for path in sorted([*root.rglob("*.py"), *root.rglob("*.stanfunctions")], key=Path.as_posix):
            if path.relative_to(root).parts[0] not in ("benchmark", "cli"):
                digest.update(path.read_text(encoding="utf-8").encode())
        parts.append(f"stanbounce {digest.hexdigest()[:12]}")
    return ", ".join(parts)


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"^model name\s*:\s*(.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return found[1].strip()
    return platform.processor() or platform.machine()
