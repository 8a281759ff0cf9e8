"""mosaik 3.6 never forgets a cancelled wait, so each step would take longer than the last.

3.7 mends this but needs Python 3.12. The private name used here is 3.6's.
"""

from importlib.metadata import version
from typing import Any


class _LiveWaits(list[Any]):
    def append(self, wait: Any) -> None:
        self[:] = [(trigger, future) for trigger, future in self if not future.cancelled()]
        super().append(wait)


def forget_cancelled_waits(world: Any) -> None:
    """Call once the world is wired, before it runs."""
    if version("mosaik").startswith("3.6."):
        for runner in world.compile().values():
            runner.progress._futures = _LiveWaits()
