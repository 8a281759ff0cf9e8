"""The program that holds the HELICS federate. It answers one line of JSON with another.

HELICS needs a process of its own. Its calls wait without a limit and ignore Ctrl-C, and on Linux
its built-in C++ library fails in a process that has loaded pyarrow. So import nothing else here.
"""

import json
import os
import signal
import sys
import threading
from collections.abc import Iterator
from queue import SimpleQueue
from typing import Any

import helics as h

_NO_VALUE = -1e48  # HELICS gives -1e49 until a value arrives
_PUBLISHERS = {
    bool: h.helicsPublicationPublishBoolean,
    str: h.helicsPublicationPublishString,
    complex: h.helicsPublicationPublishComplex,
}


class ValueFederate:
    """Inputs and publications go by their `info`."""

    core: Any = None

    def join(self, config: str) -> list[str]:
        """Returns what it is to publish."""
        self._federate = federate = h.helicsCreateValueFederateFromConfig(config)
        self.core = h.helicsFederateGetCore(federate)
        h.helicsFederateSetFlagOption(federate, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
        self._inputs, self._publications = {}, []
        for index in range(h.helicsFederateGetInputCount(federate)):
            one = h.helicsFederateGetInputByIndex(federate, index)
            self._inputs[h.helicsInputGetInfo(one)] = one
        for index in range(h.helicsFederateGetPublicationCount(federate)):
            one = h.helicsFederateGetPublicationByIndex(federate, index)
            self._publications.append((h.helicsPublicationGetInfo(one), one))
        return [name for name, _ in self._publications]

    def start(self) -> dict[str, dict[str, Any]]:
        """Returns how each input is connected."""
        h.helicsFederateEnterExecutingMode(self._federate)
        graph = self._query(h.helicsFederateGetName(self._federate), "data_flow_graph")
        optional = h.HELICS_HANDLE_OPTION_CONNECTION_OPTIONAL
        return {
            name: {
                "key": h.helicsInputGetTarget(one),
                "type": h.helicsInputGetPublicationType(one),
                "is_optional": bool(h.helicsInputGetOption(one, optional)),
                "publishers": [source["federate"] for source in found.get("sources", ())],
            }
            for (name, one), found in zip(
                self._inputs.items(), graph.get("inputs", ()), strict=True
            )
        }

    def advance(self, to_s: float) -> float | None:
        """The time that is granted, or None if the federation has ended."""
        granted_s = float(h.helicsFederateRequestTime(self._federate, to_s))
        return granted_s if granted_s < h.HELICS_TIME_MAXTIME * (1 - 1e-6) else None

    def read(self, name: str) -> tuple[bool, tuple[float, float] | None]:
        """Whether a value has arrived since the last call, and the last that has."""
        is_new = bool(h.helicsInputIsUpdated(self._inputs[name]))
        value = complex(h.helicsInputGetComplex(self._inputs[name]))
        return is_new, None if value.real < _NO_VALUE else (value.real, value.imag)

    def federates_at_work(self) -> list[int]:
        return list(_executing(self._query("root", "global_state")))

    def publish(self, values: dict[str, Any]) -> None:
        for name, publication in self._publications:
            if name in values:
                value = complex(*values[name]) if isinstance(values[name], list) else values[name]
                _PUBLISHERS.get(type(value), h.helicsPublicationPublishDouble)(publication, value)

    def leave(self, failure: str | None) -> None:
        if failure:
            h.helicsFederateLocalError(self._federate, 1, failure)
        h.helicsFederateDisconnect(self._federate)

    def _query(self, target: str, question: str) -> Any:
        query = h.helicsCreateQuery(target, question)
        try:
            return h.helicsQueryExecute(query, self._federate)
        finally:
            h.helicsQueryFree(query)


def _executing(state: dict[str, Any]) -> Iterator[int]:
    if state.get("state") == "executing":
        yield state["attributes"]["id"]
    for level in ("brokers", "cores", "federates"):
        for below in state.get(level, ()):
            yield from _executing(below)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run ends its step, and then this process
    replies = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)  # HELICS logs to the standard output
    federate, requests = ValueFederate(), SimpleQueue[str]()

    def listen() -> None:
        """When the run has gone, leave the federation, even from a call that waits."""
        for line in sys.stdin:
            requests.put(line)
        threading.Timer(2, os._exit, [0]).start()
        if federate.core:
            h.helicsCoreDisconnect(federate.core)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    print(json.dumps({"result": None}), file=replies, flush=True)
    while True:
        method, *arguments = json.loads(requests.get())
        try:
            reply = {"result": getattr(federate, method)(*arguments)}
        except h.HelicsException as error:
            reply = {"error": " ".join(str(error).split()).rstrip(".")}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
