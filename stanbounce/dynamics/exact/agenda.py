"""The soonest of many event times, kept in a tournament tree so that changing one costs a logarithm."""

from typing import NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers, compiled


class Agenda(NamedTuple):
    """Node `k` holds the sooner of nodes `2k` and `2k + 1`. The second half are leaves; node 1 wins."""

    time: Floats
    owner: Integers


def new_agenda(size: int) -> Agenda:
    return Agenda(np.full(2 * size, np.inf), np.arange(-size, size))


@compiled
def schedule(agenda: Agenda, owner: int, time: float) -> None:
    one = np.uint64(1)  # Unsigned indices are not tested for wrapping around.
    node = np.uint64(len(agenda.time) // 2 + owner)
    agenda.time[node] = time
    while node > one:
        rival_time, rival = agenda.time[node ^ one], agenda.owner[node ^ one]
        # Ties go to the lower owner, so that the winner does not depend on the order of past changes.
        beaten = (rival_time < time) | ((rival_time == time) & (rival < owner))
        time, owner, node = min(time, rival_time), owner + beaten * (rival - owner), node >> one
        if agenda.owner[node] == owner and agenda.time[node] == time:
            return
        agenda.time[node], agenda.owner[node] = time, owner
