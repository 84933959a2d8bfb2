"""What a run needs in order to go on, and its form on disk: JSON and plain arrays, never pickles."""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import numpy as np

from stanbounce.dynamics.chain import ChainState
from stanbounce.dynamics.kernel import Kernel
from stanbounce.dynamics.request import Request
from stanbounce.files.records import to_arrays
from stanbounce.results.draws import STORED_FLOAT, Floats
from stanbounce.results.info import RunInfo
from stanbounce.results.monitor import Monitor
from stanbounce.results.storage.extras import MONITOR, WARMUP, stored_monitor, stored_warmup
from stanbounce.run.stored.migration import read_record
from stanbounce.stan.backends.direct import Mode
from stanbounce.stan.data.inits import INIT_RADIUS
from stanbounce.targets.base import Init, Target
from stanbounce.warmup.candidates.earlier import Earlier

PLAN, INITS, KERNELS, STATES = "plan.json", "inits.json", "kernels.npz", "states.npz"
EARLIER = "earlier.npz"
_Record = TypeVar("_Record")


@dataclass(frozen=True)
class Plan:
    """Stored under these field names."""

    request: Request
    view: str  # The class of the target, whose coordinates the kernels and states are in.
    draws: int  # As asked.
    goal: int  # The draws at which to stop or to test `target_ess`.
    target_ess: float | None
    setup_evaluations: int
    fast_math: bool = False  # With the next, the `mode` that is in use.
    threads_per_chain: int = 1
    radius: float = INIT_RADIUS  # Of random starts.
    save_warmup: bool = False

    @property
    def mode(self) -> Mode:
        return Mode(self.fast_math, self.threads_per_chain)

    def files(self) -> dict[str, bytes]:
        return {PLAN: json.dumps(asdict(self), default=lambda number: number.item(), indent=1).encode()}


@dataclass(frozen=True)
class Checkpoint:
    plan: Plan
    inits: Sequence[Init | None]
    kernels: Sequence[Kernel] = ()  # Empty until warm-up ends.
    states: Sequence[Any] = ()  # A `ChainState` for each kernel, or the states of a Gibbs sampler.
    earlier: Sequence[Earlier] = ()  # What warm-up starts from, under the option `tuning`.
    monitor: Monitor | None = None  # Of the parameters that are not kept, once there are draws.
    warmup_draws: Floats | None = None

    def files(self, *, tuning: bool = True) -> dict[str, bytes]:
        """Without `tuning`, only the files that change while sampling."""
        files = self.plan.files()
        if not self.states:
            files[INITS] = _inits_json(self.inits)
            return files | ({EARLIER: pack(self.earlier)} if self.earlier else {})
        if tuning and self.warmup_draws is not None:
            files[WARMUP] = np.ascontiguousarray(self.warmup_draws, STORED_FLOAT).tobytes()
        files |= self._monitor_files()
        return files | {STATES: pack(self.states)} | ({KERNELS: pack(self.kernels)} if tuning else {})

    def _monitor_files(self) -> dict[str, bytes]:
        return {} if self.monitor is None else {MONITOR: pack([self.monitor])}

    @classmethod
    def from_files(
        cls, files: Mapping[str, bytes], plan: Plan, target: Target, info: RunInfo
    ) -> "Checkpoint":
        if STATES in files:
            kernels, states = unpack(Kernel, files[KERNELS]), unpack(ChainState, files[STATES])
            return cls(plan, (), kernels, states, (), stored_monitor(files), stored_warmup(files, info))
        inits = [None if init is None else target.read_init(init) for init in json.loads(files[INITS])]
        return cls(plan, inits, earlier=unpack(Earlier, files[EARLIER]) if EARLIER in files else ())


def read_plan(files: Mapping[str, bytes]) -> Plan:
    stored = json.loads(files[PLAN])
    stored["request"] = Request(**stored["request"])
    stored.pop("review", None)  # Up to format 6, a run could drop its draws and start again.
    return Plan(**stored)


def pack(records: Sequence[Any]) -> bytes:
    """An `.npz` file in which record `i` has the prefix `i.`."""
    arrays: dict[str, Any] = {}
    for number, record in enumerate(records):
        arrays |= to_arrays(record, f"{number}.")
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack(kind: type[_Record], content: bytes) -> list[_Record]:
    by_record: dict[int, dict[str, Any]] = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for key in arrays:
            number, _, name = key.partition(".")
            by_record.setdefault(int(number), {})[name] = arrays[key]
    return [read_record(kind, by_record[number]) for number in sorted(by_record)]


def _inits_json(inits: Sequence[Init | None]) -> bytes:
    from stanio import dump_stan_json

    return f"[{','.join('null' if init is None else dump_stan_json(init) for init in inits)}]".encode()
