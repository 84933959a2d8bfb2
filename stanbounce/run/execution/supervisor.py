"""The calling thread's part in a run: it waits, shows progress, and stops the run for Ctrl-C or the clock.

All the work is on other threads. So Ctrl-C is heard at once, and never lands in the middle of a write.
"""

import math
import threading
import time
from dataclasses import replace

from stanbounce.errors import SamplingError, StanBounceError, StorageError
from stanbounce.results.info import RunInfo, Status
from stanbounce.run.driver import Driver
from stanbounce.run.execution.progress import Display, open_display
from stanbounce.targets.base import HaltedError

_TICK_SECONDS = 0.1
_GRACE_SECONDS = 0.5  # For work that cannot be halted, such as compiling or one very slow evaluation.


class _Drive(threading.Thread):
    def __init__(self, driver: Driver) -> None:
        super().__init__(name="stanbounce-driver", daemon=True)
        self.driver = driver
        self.status: Status | None = None
        self.error: BaseException | None = None
        self.ended = threading.Event()  # Ctrl-C during `join` can leave a live thread marked as dead.

    def run(self) -> None:
        try:
            self.status = self.driver.drive()
        except HaltedError:
            pass
        except BaseException as error:
            self.error = error
        finally:
            self.ended.set()


def supervise(driver: Driver, progress: bool | None, deadline: float | None, *, new: bool) -> RunInfo:
    """Run to the end or to `deadline` on the monotonic clock, and save what there is.

    Raises if there are no draws. `new` says that a failure may then remove the run's files.
    """
    drive, status = _Drive(driver), None
    display = open_display(progress, driver)
    try:
        drive.start()
        status = _watch(drive, display, math.inf if deadline is None else deadline)
    except KeyboardInterrupt:
        status = "interrupted"
    finally:
        if not drive.ended.is_set():
            driver.stop()
        # A model that tolerates only one caller must not be left in use.
        if drive.ident and drive.ended.wait(_GRACE_SECONDS if driver.target.concurrent else None):
            drive.join()
        display.close()
    if status != "interrupted":
        status = drive.status or status
    info = replace(driver.info, status=status if status and not drive.error else "unfinished")
    _save(driver, info, drive.error, new)
    if driver.sink.count == 0:
        raise _nothing_drawn(driver, info.status)
    return info


def _watch(drive: _Drive, display: Display, deadline: float) -> Status | None:
    while not drive.ended.wait(max(0, min(_TICK_SECONDS, deadline - time.monotonic()))):
        if time.monotonic() >= deadline:
            return "max_time"
        display.update()
    return None


def _save(driver: Driver, info: RunInfo, error: BaseException | None, new: bool) -> None:
    """Commit the run as it stands, and then raise the driver's error if there was one."""
    writer = driver.sink.writer
    if error is None:
        driver.sink.save(info, driver.checkpoint, now=True)
        return
    # After any other error an append may be half done, and the last commit is the one to keep.
    if writer and isinstance(error, StanBounceError) and not isinstance(error, StorageError):
        if new and driver.sink.count == 0:
            writer.discard()
        else:
            driver.sink.save(info, driver.checkpoint, now=True)
    raise error


def _nothing_drawn(driver: Driver, status: Status) -> BaseException:
    if status == "interrupted":
        return KeyboardInterrupt()
    if status == "memory":
        return SamplingError("Memory ran out before the first draw. Use keep to store fewer variables.")
    writer = driver.sink.writer
    advice = f"continue with: stanbounce resume {writer.folder}" if writer else "allow more time."
    return SamplingError(
        f"max_time ran out before the first draw, in loading or warm-up. {driver.slow_warmup_advice} {advice}"
    )
