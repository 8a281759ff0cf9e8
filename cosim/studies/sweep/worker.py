"""A worker of the local cluster: `python -m cosim.studies.sweep.worker SCHEDULER PARENT_PID`."""

import asyncio
import logging
import signal
import sys
import threading
from importlib import import_module

from distributed import Worker

from cosim.supervisor import exit_after
from cosim.world.processes import LOOPBACK


async def _work(scheduler: str) -> None:
    async with Worker(
        scheduler,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        nthreads=1,
        memory_limit=0,  # Dask would pause a large case for ever
    ) as worker:
        await worker.finished()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the sweep ends its workers itself
    threading.Thread(target=exit_after, args=(int(sys.argv[2]),), daemon=True).start()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    import_module("cosim.studies.run")  # a broken installation is then no case's fault
    asyncio.run(_work(sys.argv[1]))
