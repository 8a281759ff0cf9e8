"""The study's view of a distributed solver. It speaks only to the recorder.

The aggregator may not learn the facilities' costs or comfort, so the two sides' accounts meet here.
"""

import numpy as np

from cosim import status
from cosim.distributed.history import Row, convergence_table
from cosim.messages import Report

from .participant import Inbox, Outbox, Participant, only


class ObserverSimulator(Participant):
    receives = ("progress", "ledger")
    sends = ("report",)

    def set_up(self, commit_steps: int) -> None:
        self._commit_steps = commit_steps
        self._relaxed_steps: set[int] = set()

    def answer(self, step: int, inbox: Inbox) -> Outbox:
        rows = [Row(*row) for row in only(inbox["observer"]["progress"])]
        ledgers = [ledger for _, ledger in sorted(inbox["observer"]["ledger"].items())]
        costs = np.sum([[cost for cost, _ in ledger] for ledger in ledgers], axis=0)
        if step % self._commit_steps == 0:  # a new plan replaces what the last one foresaw
            self._relaxed_steps.clear()
        for last in {row.solve: index for index, row in enumerate(rows)}.values():
            if rows[last].problem == "EPA":
                self._relaxed_steps.clear()
            relaxed = np.any([ledger[last][1] for ledger in ledgers], axis=0)
            self._relaxed_steps.update((step + np.flatnonzero(relaxed)).tolist())
        flags = (status.COMFORT_RELAXED,) if step in self._relaxed_steps else ()
        tables = {"convergence": convergence_table(rows, costs.tolist())}
        return {"observer": {"report": Report(flags=flags, tables=tables)}}
