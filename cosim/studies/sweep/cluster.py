"""Runs cases on Dask: a local cluster, or the workers of a scheduler that the user started."""

import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack
from importlib.metadata import version
from typing import Any, Self

from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster

from cosim.errors import CosimWarning, InputError, RunError
from cosim.studies.sweep.case import CaseOutcome, reason_of, run_case
from cosim.world.processes import LOOPBACK, ONE_THREAD

DEATHS_TO_BLAME = 2
WORKER_WAIT_S = 600.0
PAUSE_WAIT_S = 60.0
_WORKER_NOTICE_S = 15.0
_FETCH_S = 600.0
_POLL_S = 0.2
_FAILED_STARTS_PER_WORKER = 3
_KILLED = CaseOutcome(
    "its worker died each time it ran this case. Memory may have run out, or the engine crashed: "
    "run the case alone with cosim run to see."
)


class Cluster(ExitStack):
    def __init__(self, scheduler: str | None, workers: int | None, cases: int) -> None:
        super().__init__()
        self._address = scheduler
        self._size = 0 if scheduler else min(workers or CPU_COUNT, cases)
        self._processes: list[subprocess.Popen[bytes]] = []
        self._started, self._joined = 0, set[str]()
        self._last_seen = time.monotonic()
        self._paused_since: dict[str, float] = {}
        self._noticed, self._case_ended = False, threading.Event()

    def __enter__(self) -> Self:
        try:
            self._client = self.enter_context(self._connect(self._address or self._start_local()))
        except BaseException:
            self.close()
            raise
        self.callback(self._end_workers)
        return self

    def run(
        self, cases: Iterable[int], pack: Callable[[int], bytes | CaseOutcome]
    ) -> Iterator[tuple[int, CaseOutcome]]:
        """Each case's outcome, as it comes. `pack` gives its pickled scenario, or its failure.

        Dask blames a worker's death on every task queued there. So each worker gets one case at a
        time, and a case whose worker died waits until the others are done.
        """
        waiting, deaths = deque(cases), Counter[int]()
        running: dict[str, tuple[int, Any]] = {}
        while waiting or running:
            alive, ended = self._workers(), []
            stuck = {w for w, at in self._paused_since.items() if _since(at) > PAUSE_WAIT_S}
            for worker, (case, future) in list(running.items()):
                # A paused worker finishes the case that it has begun, but begins none.
                if worker in stuck and not self._is_begun(future):
                    running.pop(worker)[1].cancel()
                    waiting.appendleft(case)
                    continue
                if worker in alive and not future.done():
                    continue
                outcome = _fetch(future) if worker in alive else None
                del running[worker]
                future.cancel()
                deaths[case] += outcome is None
                if outcome is None and deaths[case] < DEATHS_TO_BLAME:
                    waiting.append(case)
                else:
                    ended.append((case, outcome or _KILLED))
            yield from ended
            if waiting and not running and alive and stuck >= alive:
                raise RunError(
                    f"every worker has paused for lack of memory, for {PAUSE_WAIT_S:g} s. Start "
                    "them again with a higher --memory-limit, or with --memory-limit 0."
                )
            for worker in sorted(alive - running.keys() - self._paused_since.keys())[
                : len(waiting)
            ]:
                case = waiting.popleft()
                if isinstance(packed := pack(case), CaseOutcome):
                    yield case, packed
                else:
                    running[worker] = case, self._submit(packed, worker)
            self._case_ended.wait(_POLL_S)
            self._case_ended.clear()

    def _is_begun(self, future: Any) -> bool:
        return bool(self._client.call_stack(keys=[future.key]) or future.done())

    def _submit(self, scenario: bytes, worker: str) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(
                run_case, scenario, version("td-cosim"), workers=[worker], pure=False
            )
        future.add_done_callback(lambda _: self._case_ended.set())
        return future

    def _connect(self, address: str) -> Any:
        try:
            return Client(address, set_as_default=False, direct_to_workers=False)
        except ValueError as error:
            raise InputError(f"{address}: {error}. Write it as tcp://HOST:PORT.") from None
        except OSError:
            raise RunError(
                f"{address}: no scheduler answers. Start it with: dask scheduler"
            ) from None

    def _start_local(self) -> str:
        """Only the scheduler. Dask would start workers by importing the user's script anew."""
        self._scratch = self.enter_context(
            tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True)
        )
        cluster = LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            protocol="tcp://",
            dashboard_address=f"{LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
            # A long solve holds back the heartbeats, and a closed socket tells of a death anyway.
            scheduler_kwargs={"dashboard": False, "worker_ttl": "10000h"},
        )
        return str(self.enter_context(cluster).scheduler_address)

    def _workers(self) -> set[str]:
        """The addresses of those connected now."""
        try:
            if self._client.status != "running":
                raise ConnectionError
            alive = set(self._client.nthreads())
            # Our own workers have no memory limit.
            about = self._client.scheduler_info(n_workers=-1)["workers"] if self._address else {}
        except OSError:
            raise RunError(f"{self._address}: the scheduler is gone.") from None
        self._paused_since = {
            worker: self._paused_since.get(worker, time.monotonic())
            for worker, facts in about.items()
            if facts.get("status") == "paused" and worker in alive
        }
        self._joined |= alive
        self._replace_dead_workers()
        if alive:
            self._last_seen, self._noticed = time.monotonic(), False
        waited_s = time.monotonic() - self._last_seen
        if waited_s > WORKER_WAIT_S:
            raise RunError(f"no worker has connected for {WORKER_WAIT_S:g} s.")
        if self._address and waited_s > _WORKER_NOTICE_S and not self._noticed:
            self._noticed = True
            message = f"waiting for a worker. Start one with: dask worker {self._address}"
            warnings.warn(message, CosimWarning, stacklevel=2)
        return alive

    def _replace_dead_workers(self) -> None:
        self._processes = [process for process in self._processes if process.poll() is None]
        while len(self._processes) < self._size:
            if self._started - len(self._joined) >= _FAILED_STARTS_PER_WORKER * self._size:
                raise RunError("the workers end as they start. Their errors stand above.")
            # A killed worker cannot remove its own temporary files.
            places = {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": self._scratch}
            module = [sys.executable, "-P", "-m", "cosim.studies.sweep.worker"]
            self._processes.append(
                subprocess.Popen(
                    [*module, self._client.scheduler.address, str(os.getpid())],
                    stdin=subprocess.DEVNULL,
                    env=os.environ | ONE_THREAD | places,
                )
            )
            self._started += 1

    def _end_workers(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()


def _since(moment: float) -> float:
    return time.monotonic() - moment


def _fetch(future: Any) -> CaseOutcome | None:
    """None if the outcome was lost with its worker."""
    try:
        outcome: CaseOutcome = future.result(_FETCH_S)
    except (KilledWorker, CancelledError, TimeoutError):
        return None
    except Exception as error:  # such as a worker without cosim, or with a full disk
        return CaseOutcome(reason_of(error))
    return outcome
