"""The fits of the latent maps. They import much of SciPy, which most runs do not need."""

from stanbounce.geometry.conditional.transform import Conditional
from stanbounce.geometry.map import Cloud, Density
from stanbounce.geometry.tabulated.transform import Tabulated
from stanbounce.threads.blas import limit_new_blas


def fit_conditionals(cloud: Cloud, density: Density) -> list[Conditional]:
    from stanbounce.geometry.conditional import fit

    limit_new_blas()
    return fit.fit_conditionals(cloud, density)


def fit_tabulated(cloud: Cloud, density: Density) -> Tabulated | None:
    from stanbounce.geometry.tabulated import fit

    limit_new_blas()
    return fit.fit_tabulated(cloud, density)
