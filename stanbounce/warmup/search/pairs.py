"""Looking for a second mode of two coordinates alone, as where the factors of a product can change sign.

With many such pairs, their combinations are far too many to be modes of their own.
"""

from dataclasses import dataclass

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.dynamics.chain import ChainState
from stanbounce.geometry.clusters import Clusters, fit_clusters
from stanbounce.warmup.candidates.transports import AGEING
from stanbounce.warmup.chains import FEW, apart, capacity, cloud_of
from stanbounce.warmup.laplace import PROBE_LENGTH
from stanbounce.warmup.probing import Prober, Probing
from stanbounce.warmup.search.summits import LEAST_SHARE, POOR_SPREAD, PROBES, TYPICAL_DRAWS
from stanbounce.warmup.windows import MATURE, Windows

MOST_DRAWS = 400  # To which a pair's clusters are fitted.
RAYS = 12  # From the middle of a pair,
RADII = np.array([1.2, 2.4, 3.6, 5.0, 7.0])  # each with probes at so many standard deviations.
LEAST_LINK = 0.1  # What one coordinate's spread does to its partner's gradient, against that one's spread.


class Pairing:
    """It is called after each window, and never ends them. A search that finds a pair earns another.

    After the last window, any pairs are fitted once more.
    """

    def __init__(self, windows: Windows, allowed: bool) -> None:
        self.windows, self.due = windows, MATURE // 2 if allowed else np.inf
        self.searched_at = 0

    def __call__(self, is_last: bool = False) -> bool:
        pilot, age, first = self.windows.pilot, self.windows.age, max(self.windows.groups, key=len)[0]
        is_due = age >= self.due or (is_last and first.tuning.clusters and age != self.searched_at)
        # A slight skew in each of many coordinates adds up to a large spread too.
        is_poor = first.tuning.spread > max(POOR_SPREAD, np.sqrt(len(pilot.outline.owners) / 8))
        if not (is_due and is_poor and capacity(len(pilot.outline.owners)) >= PROBES):
            return False
        # Chains that differ in only a few coordinates may be apart for want of these very hops.
        chains = [own for own in pilot.chains if np.mean(apart(own.points, first.points) > 1) < FEW]
        cloud, lp, known = cloud_of(chains), np.concatenate([c.lp for c in chains]), first.tuning.clusters
        rows = np.linspace(0, len(lp) - 1, min(len(lp), MOST_DRAWS), dtype=int)
        found = pilot.ask(FindPairs, cloud.points[rows], cloud.gradients[rows], lp[rows], known).found
        self.windows.share(found)
        self.searched_at, self.due = age, age + 1 if len(found) > len(known) else AGEING * age
        return False


@dataclass(frozen=True)
class Pairs:
    state: ChainState
    found: tuple[Clusters, ...]  # The known blocks, fitted again, and then any others.


@dataclass(frozen=True)
class FindPairs(Probing):
    points: Floats
    gradients: Floats
    lp: Floats
    known: tuple[Clusters, ...]

    result = Pairs

    def probe(self, prober: Prober, rng: np.random.Generator) -> Pairs:
        prober.limit(np.inf, self.points)  # Their number is bounded, at about 120 for each pair.
        found = {tuple(own.coordinates): self._refitted(own, rng) for own in self.known}
        for pair in self._pairs(prober):
            if tuple(pair) not in found and (own := self._clusters(prober, pair, rng)):
                found.setdefault(tuple(own.coordinates), own)
        return Pairs(self.state, tuple(found.values()))

    def _refitted(self, old: Clusters, rng: np.random.Generator) -> Clusters:
        """Some draws of each old cluster keep one that this window did not visit."""
        normal = rng.standard_normal((len(old.centres), TYPICAL_DRAWS // 2, len(old.coordinates)))
        own = np.vstack([self.points[:, old.coordinates], *(old.centres[:, None] + normal @ old.factors.mT)])
        return fit_clusters(old.coordinates, own, old.log_densities(own).argmax(0))

    def _pairs(self, prober: Prober) -> list[Integers]:
        """The least Gaussian coordinates, each with the one whose gradient depends most on it."""
        widths = self.points.std(0)
        standard = (self.points - self.points.mean(0)) / widths
        oddness = np.mean(standard**3, 0) ** 2 + (np.mean(standard**4, 0) - 3) ** 2 / 4
        odd = np.argsort(-oddness)[:PROBES]
        own, links = odd[:, None] == np.arange(len(widths)), np.zeros((len(odd), len(widths)))
        for draw in (0, len(self.lp) // 2, -1):
            links += (prober(self.points[draw] + PROBE_LENGTH * widths * own)[1] - self.gradients[draw]) ** 2
        links = np.nan_to_num(links * ~own / self.gradients.var(0)) / (3 * PROBE_LENGTH**2)
        partners = np.nan_to_num(links**2 / links.sum(0)).argmax(1)  # One that is tied to many counts less.
        pairs = np.sort(np.column_stack([odd, partners]))[links.max(1) > LEAST_LINK**2]
        return list(map(np.array, dict.fromkeys(map(tuple, pairs.tolist()))))

    def _clusters(self, prober: Prober, pair: Integers, rng: np.random.Generator) -> Clusters | None:
        """If the density rises again along a ray, draws are carried there to find its place and its mass."""
        own, angles = self.points[:, pair], 2 * np.pi * (np.arange(RAYS) + rng.random()) / RAYS
        base = np.abs((own - np.median(own, 0)) / own.std(0)).max(1).argmin()
        rays = np.column_stack([np.cos(angles), np.sin(angles)])[:, None] * RADII[:, None] * own.std(0)
        rays = np.vstack([rays, [-own[base] * RADII[:, None] / RADII[1]]])  # Through zero.
        gains = self._gains(prober, np.full(rays.shape[:2], base), pair, rays)
        dips = np.minimum.accumulate(gains, axis=1)
        gains[~(gains > np.maximum(dips + 0.3, np.log(LEAST_SHARE) - 2))] = -np.inf
        if gains.max() == -np.inf:
            return None
        shift = rays.reshape(-1, 2)[gains.argmax()]
        beyond = (own - own[base] - shift / 2) @ (shift / own.var(0)) > 0
        for _ in range(2):
            rows = rng.choice(np.flatnonzero(~beyond), TYPICAL_DRAWS)
            places, masses = own[rows] + shift, np.exp(self._gains(prober, rows, pair, shift).clip(max=50))
            if not masses.any():
                return None
            shift = np.average(places, 0, np.sqrt(masses)) - own[~beyond].mean(0)
        if masses.mean() < LEAST_SHARE:
            return None
        places = rng.choice(places, TYPICAL_DRAWS, p=np.sqrt(masses) / np.sqrt(masses).sum())
        moves = (lengths := np.abs(shift) / own.std(0)) > lengths.max() / 8  # The modes may be one's alone.
        return fit_clusters(
            pair[moves], np.vstack([own, places])[:, moves], np.append(beyond, [1] * len(places))
        )

    def _gains(self, prober: Prober, rows: Integers, pair: Integers, shifts: Floats) -> Floats:
        """In log density, from moving a pair of those draws."""
        points = self.points[rows]
        points[..., pair] += shifts
        return prober(points)[0] - self.lp[rows]
