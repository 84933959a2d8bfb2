"""Advice that depends on the options that a run already had."""

from stanbounce.results.info import RunInfo

CAREFUL = 0.99


def unfixing(info: RunInfo, *others: str) -> str:
    """The opening of any advice on poor dynamics, if the user overruled warm-up about them or `others`."""
    names = [name for name in info.fixed if name not in ("inits", "target_accept") or name in others]
    return f"Leave out {' and '.join(names)}, so that warm-up is free to choose. Failing that: " * bool(names)


def smaller_steps(info: RunInfo) -> str:
    """For a chain that meets curvature too sharp for it."""
    reparameterise = "eparameterise the model: for a hierarchical one, try the non-centred form."
    if info.dynamics.get("target_accept", 0) >= CAREFUL or "integrator" not in info.dynamics:
        return f"{unfixing(info)}R{reparameterise}"
    return f"{unfixing(info)}Set target_accept={CAREFUL}, which makes the steps smaller. Or r{reparameterise}"
