"""The results of a sweep: a row and a result folder for each case."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any

import pandas as pd
from scipy.special import stdtrit

from cosim.errors import InputError
from cosim.store.base import Stored
from cosim.store.folder import ResultFolder
from cosim.store.run import StoredRun
from cosim.store.standing import coarse_ticks, exceeded_anyway, faults
from cosim.wording import counted

CASES = "cases"
_SHOWN_ROWS = 20
_SHOWN_REASONS = 5
_RANKED_FIGURES = ("benefit", "moved_mwh", "offered_mwh", "net_cost", "flexibility_value")
_CONFIDENCE = 0.95  # of the interval around a mean over seeds


def label_of(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


class StoredSweep(Stored):
    @cached_property
    def cases(self) -> pd.DataFrame:
        """A row a case: the varied keys, `complete`, the `reason` if not, and the run's figures."""
        return self.table("sweep")

    @property
    def varied(self) -> list[str]:
        """The varied keys."""
        return list(self.summary["varied"])

    def case(self, number: int) -> StoredRun:
        """The run of one row of `cases`."""
        if not 0 <= number < len(self.cases):
            raise InputError(f"no case {number}. They count from 0 to {len(self.cases) - 1}.")
        row = self.cases.iloc[number]
        if not row["folder"]:
            raise InputError(f"case {number} has no results: {row['reason']}")
        return StoredRun(ResultFolder(self.folder / row["folder"], within=self._folder))

    @cached_property
    def case_faults(self) -> list[list[str]]:
        """The promises that each case broke. A stated confidence is judged over all its seeds."""
        records = self.cases.to_dict("records")
        shares = pd.Series([row.get("delivered_share") for row in records], dtype=float)
        pooled = shares.groupby(self._labels).transform("mean")
        return [
            faults(row, share) if row["complete"] else []
            for row, share in zip(records, pooled, strict=True)
        ]

    @cached_property
    def _has_unlike_ticks(self) -> bool:
        done = self.cases[self.cases["complete"]]
        return "tick_seconds" in done and done["tick_seconds"].nunique(dropna=False) > 1

    @property
    def warnings(self) -> list[str]:
        """Why the cases' figures cannot simply be set against each other."""
        unlike = "The cases have different ticks, so none is ranked: see time.tick_seconds."
        rows = self.cases.to_dict("records")
        coarse = [f"Case {row['case']}: {text}" for row in rows for text in coarse_ticks(row)]
        if len(coarse) > 1:
            coarse = [f"{coarse[0]} Ticks flatter {counted(len(coarse) - 1, 'more case')}."]
        return [unlike] * self._has_unlike_ticks + coarse

    @property
    def deciding_figure(self) -> str | None:
        """As in a comparison. An older sweep has no `benefit`."""
        done = self.cases[self.cases["complete"]]
        if "flexibility_value" in done and done["flexibility_value"].notna().all():
            return "flexibility_value"
        return next((name for name in _RANKED_FIGURES if name in done), None)

    @cached_property
    def _labels(self) -> "pd.Series[str]":
        keys = [key for key in self.varied if key != "seed"]
        records = self.cases.to_dict("records")
        return pd.Series([label_of({key: row[key] for key in keys}) for row in records])

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A row for each combination of the keys other than `seed`, with the means over its seeds.

        The highest `benefit` comes first, or in a power system the highest `flexibility_value`.
        One with `faults` in any seed has no `rank`, and none has if their ticks differ. With
        several seeds, the 95% confidence interval of a mean such as `benefit` runs from
        `benefit_low` to `benefit_high`.
        """
        cases, records = self.cases, self.cases.to_dict("records")
        notes = pd.DataFrame(
            {
                "label": self._labels,
                "faults": [
                    "; ".join(found) if row["complete"] else "unfinished"
                    for row, found in zip(records, self.case_faults, strict=True)
                ],
                "remark": [exceeded_anyway(row) if row["complete"] else "" for row in records],
            }
        )
        if "seed" in self.varied:
            notes["faults"] = [
                text and f"seed {row['seed']}: {text}"
                for text, row in zip(notes["faults"], records, strict=True)
            ]
        by_label = notes.mask(notes == "").groupby(notes["label"].to_numpy(), sort=False)
        figures = cases[[name for name in _RANKED_FIGURES if name in cases]]
        seeds = cases.groupby(notes["label"], sort=False)
        by_seed = figures.groupby(notes["label"], sort=False)
        means = by_seed.mean()
        if (count := len(self.summary["varied"].get("seed", ()))) > 1:
            half = by_seed.sem() * stdtrit(count - 1, (1 + _CONFIDENCE) / 2)  # Student's t
            low, high = (means - half).add_suffix("_low"), (means + half).add_suffix("_high")
            means = pd.concat([means, low, high], axis=1)
        table = pd.concat(
            [
                seeds["case"].agg(case="first", seeds="size"),
                means.where(seeds["complete"].all(), axis=0),
                by_label[["faults", "remark"]].first().fillna(""),
            ],
            axis=1,
        ).reset_index(names="label")
        leading = (
            table[self.deciding_figure] if self.deciding_figure else table["case"] * float("nan")
        )
        is_ranked = (table["faults"] == "") & (not self._has_unlike_ticks)
        rank = leading.round(6).where(is_ranked).rank(method="min", ascending=False)
        table.insert(0, "rank", rank.astype("Int64"))
        return table.sort_values("rank", kind="stable", ignore_index=True)

    def describe(self) -> str:
        summary, cases, ranking = self.summary, self.cases, self.ranking
        title = f"{summary['scenario']}: {summary['finished']} of {len(cases)} cases complete"
        title += f", {summary['failed']} FAILED" if summary["failed"] else ""
        shown = ["rank", "case", *["label"] * (self.varied != ["seed"])]
        shown += [name for name in _RANKED_FIGURES if name in ranking]
        ends = [f"{self.deciding_figure}_{end}" for end in ("low", "high")]
        shown += [name for name in ends if name in ranking]
        shown += [name for name in ("faults", "remark") if ranking[name].ne("").any()]
        rows = ranking[shown].assign(rank=ranking["rank"].astype(float)).round(6)
        table = rows.rename(columns={"label": "keys"}).to_string(
            index=False, na_rep="-", float_format="{:.6g}".format, max_rows=_SHOWN_ROWS
        )
        if ranking["seeds"].max() > 1:
            table += f"\nFigures are means over {ranking['seeds'].max()} seeds; case is the first."
            table += " Low to high is the 95% confidence interval of the mean."
        if self._has_unlike_ticks:
            table += "\nCases with different ticks have no rank."
        elif ranking["rank"].isna().any():
            table += "\nWhat is unfinished, missed a command or broke a limit has no rank."
        unfinished = cases[~cases["complete"]].head(_SHOWN_REASONS)
        reasons = (f"case {n}: {reason}" for n, reason in unfinished["reason"].items())
        return "\n".join([f"{title}; {summary['runs']} newly run", table, *reasons])

    def _read(self, name: str) -> pd.DataFrame:
        table = super()._read(name)
        if name != "sweep":
            return table
        # From the summary, because a CSV cell cannot tell the name "007" from the number 7.
        values = pd.DataFrame(product(*self.summary["varied"].values()), columns=self.varied)
        if len(values) != len(table):
            raise InputError(
                f"{self.folder}: sweep.csv does not fit its summary. Repeat the sweep."
            )
        table = table.sort_values("case", ignore_index=True)
        texts = {
            key: table[key].astype(object).fillna("").astype(str) for key in ("reason", "folder")
        }
        return table.assign(**{key: values[key] for key in self.varied}, **texts)
