"""The tables of a run with ticks, and the figures of its regulation."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cosim.arrays import Floats, unpacked
from cosim.messages import Report
from cosim.regulation.score import NOTHING_ASKED_KW, SAMPLE_S, pjm_scores
from cosim.scenario.resolved import Scenario

TICKS, TICK_SETPOINTS = "ticks", "tick_setpoints"
_POWERS = ["centre_kw", "command_kw", "actual_kw"]


def tick_columns(reports: Iterable[Report]) -> dict[str, list[Any]]:
    """The plant's and its twin's, side by side. Without ticks, there are none."""
    return {k: v for report in reports for k, v in report.tables.get(TICKS, {}).items()}


def tick_setpoints(scenario: Scenario, tables: Mapping[str, Any]) -> dict[str, Any]:
    """The rows of one step, from the packed injections in the plant's report."""
    kva, second = unpacked(tables[TICK_SETPOINTS]["kva"][0], "complex64"), tables[TICKS]["second"]
    ports = [(one.name, str(port)) for one in scenario.fleet.devices for port in one.ports]
    order = np.tile(np.arange(len(ports)), len(second))
    device, port = (pa.array([pair[k] for pair in ports], pa.string()).take(order) for k in (0, 1))
    powers = {"p_kw": kva.real.copy(), "q_kvar": kva.imag.copy()}
    return {"second": np.repeat(second, len(ports)), "device": device, "port": port, **powers}


def whole_steps(chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The same rows, cut only between steps, so that all feeders of a tick come together."""
    rest = None
    for chunk in chunks:
        rows = chunk if rest is None else pd.concat([rest, chunk], ignore_index=True)
        is_last = rows["step"] == rows["step"].iloc[-1]
        rest = rows[is_last]
        if not is_last.all():
            yield rows[~is_last]
    if rest is not None:
        yield rest


def regulation(chunks: Iterable[pd.DataFrame], copies: Mapping[str, int]) -> Iterator[pd.DataFrame]:
    """By `second`, of all feeders together: the regulation up that was asked, and given."""
    for rows in whole_steps(chunks):
        totals, by_second = _totals(rows, copies), rows.groupby("second")
        yield pd.DataFrame(
            {
                "signal": by_second["signal"].first(),
                "asked_kw": totals["centre_kw"] - totals["command_kw"],
                "given_kw": totals["centre_kw"] - totals["actual_kw"],
                "v_min_pu": by_second["v_min_pu"].min(),
                "v_max_pu": by_second["v_max_pu"].max(),
            }
        )


def peak_import_kw(chunks: Iterable[pd.DataFrame], copies: Mapping[str, int]) -> float:
    """Of the highest tick, of all feeders together."""
    return max(float(_totals(rows, copies)["actual_kw"].max()) for rows in whole_steps(chunks))


def _totals(rows: pd.DataFrame, copies: Mapping[str, int]) -> pd.DataFrame:
    count = rows["feeder"].astype(str).map(lambda name: copies.get(name, 1))
    return rows[_POWERS].mul(count, axis=0).groupby(rows["second"]).sum()


def summarize_ticks(chunks: Iterable[pd.DataFrame], run: Mapping[str, Any]) -> dict[str, Any]:
    """In one pass. The figures of the policy `signal` take the place of those by step."""
    totals = _Totals()
    pieces = (totals.add(piece) for piece in regulation(chunks, run["copies"]))
    scores = pjm_scores(_sampled(piece, run["tick_seconds"]) for piece in pieces)
    of_signal = totals.of_signal() if run["policy"] == "signal" else {}
    return scores._asdict() | {"mileage_mw": totals.mileage_kw / 1e3} | of_signal


def _sampled(piece: pd.DataFrame, tick_s: float) -> Floats:
    """The tick in force at each multiple of ten seconds."""
    first_us, tick_us, sample_us = (round(s * 1e6) for s in (piece.index[0], tick_s, SAMPLE_S))
    times_us = np.arange(-first_us % sample_us, len(piece) * tick_us, sample_us)
    return np.transpose(piece[["asked_kw", "given_kw"]].to_numpy()[times_us // tick_us])


class _Totals:
    """Sums over the ticks."""

    def __init__(self) -> None:
        self.mileage_kw, self._asked_kw, self._missed_kw = 0.0, 0.0, 0.0
        self._last_kw: Floats = np.zeros(0)
        self._first: Floats | None = None
        self._moments = np.zeros((3, 3))
        """Of 1, the signal and the response, each less its first value."""

    def add(self, piece: pd.DataFrame) -> pd.DataFrame:
        asked_kw, pair = piece["asked_kw"].to_numpy(), piece[["signal", "given_kw"]].to_numpy()
        self.mileage_kw += float(np.abs(np.diff(np.append(self._last_kw, asked_kw))).sum())
        self._last_kw = asked_kw[-1:]
        self._asked_kw += float(np.abs(asked_kw).sum())
        self._missed_kw += float(np.abs(pair[:, 1] - asked_kw).sum())
        self._first = pair[0] if self._first is None else self._first
        terms = np.column_stack([np.ones(len(pair)), pair - self._first])
        self._moments += terms.T @ terms
        return piece

    def of_signal(self) -> dict[str, float | None]:
        count = self._moments[0, 0]
        means = self._moments[0, 1:] / count
        covariance = self._moments[1:, 1:] / count - np.outer(means, means)
        mean_kw, score, correlation = float(self._asked_kw / count), None, None
        if mean_kw > NOTHING_ASKED_KW:
            score = max(1 - self._missed_kw / self._asked_kw, 0.0)
            if (np.diag(covariance) > 0).all():
                correlation = float(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))
        figures = {"tracking_score": score, "signal_correlation": correlation}
        return figures | {"regulation_kw": mean_kw}
