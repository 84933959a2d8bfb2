"""CmdStan's lines of progress, which the clients read."""

from stanbounce.cmdstan.call import Call, elapsed, say


class Progress:
    def __init__(self, call: Call, number: int, warmup: int) -> None:
        self._warmup, self._total = warmup, warmup + call.arguments["num_samples"]
        self._thin, self._refresh = call.arguments["thin"], call.arguments["refresh"]
        self._prefix, self._shown = f"Chain [{number}] " * (len(call.ids) > 1), 0
        self._reach(min(1, self._total - 1))

    def drawn(self, draws: int) -> None:
        """The last line is held back, because cmdstanr shows nothing after it."""
        self._reach(min(self._warmup + draws * self._thin, self._total - 1))

    def finish(self, seconds: dict[str, float]) -> None:
        self._reach(self._total)
        say(*elapsed(seconds))

    def _reach(self, iteration: int) -> None:
        every, total, shown = self._refresh, self._total, self._shown
        if not every or iteration <= shown:
            return
        marks = {1, self._warmup + 1, total, *range(shown + every - shown % every, iteration + 1, every)}
        for mark in sorted(mark for mark in marks if shown < mark <= iteration):
            phase = "Warmup" if mark <= self._warmup else "Sampling"
            count = f"{mark:{len(str(total))}} / {total} [{100 * mark // total:3}%]"
            say(f"{self._prefix}Iteration: {count}  ({phase})")
        self._shown = iteration
