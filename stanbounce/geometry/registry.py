"""Every kind of map, with its fit. `tests/geometry/test_maps.py` holds each of them to the same checks."""

from collections.abc import Callable

from stanbounce.geometry.conditional.transform import Conditional
from stanbounce.geometry.diagonal import Diagonal, fit_diagonal
from stanbounce.geometry.low_rank import LowRank, fit_stretch
from stanbounce.geometry.map import Cloud, Density, Map
from stanbounce.geometry.tabulated.transform import Tabulated
from stanbounce.geometry.warp.fit import fit_warp
from stanbounce.geometry.warp.transform import Warp
from stanbounce.threads.blas import limit_new_blas

# A fit returns the map that makes the cloud most nearly a standard Gaussian, or None if it can add nothing.
Fit = Callable[[Cloud, Density], Map | None]


def fit_conditionals(cloud: Cloud, density: Density) -> list[Conditional]:
    from stanbounce.geometry.conditional import fit  # It imports much of SciPy, which most runs do not need.

    limit_new_blas()
    return fit.fit_conditionals(cloud, density)


def fit_conditional(cloud: Cloud, density: Density) -> Conditional | None:
    return next(iter(fit_conditionals(cloud, density)), None)


def fit_tabulated(cloud: Cloud, density: Density) -> Tabulated | None:
    from stanbounce.geometry.tabulated import fit  # So does this.

    limit_new_blas()
    return fit.fit_tabulated(cloud, density)


MAPS: dict[type[Map], Fit] = {
    Diagonal: fit_diagonal,
    LowRank: fit_stretch,
    Warp: fit_warp,
    Conditional: fit_conditional,
    Tabulated: fit_tabulated,
}
