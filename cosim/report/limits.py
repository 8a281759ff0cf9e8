"""What a run's report says of limits and ratings, enforced or not."""

from collections.abc import Iterator

from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
from cosim.report.loadings import peak_loadings
from cosim.report.view import at_step, steps_where
from cosim.status import DELIVERY_FLOOR_KW
from cosim.store.findings import Finding
from cosim.store.limit_summary import OVERLOADED, overloads, steps_beyond
from cosim.store.run import StoredRun
from cosim.wording import counted, listed, number

EXCESSES = {
    "voltage_excess_pu": ("voltage", PROMISE_PU, " pu", 1),
    "current_excess": ("line current", PROMISE_PU / CURRENT_WEIGHT, "%", 100),
    "transformer_excess": ("transformer current", PROMISE_PU / CURRENT_WEIGHT, "%", 100),
    "unbalance_excess": ("unbalance", PROMISE_PU, "%", 100),
    "import_excess_kw": ("import", DELIVERY_FLOOR_KW, " kW", 1),
}
"""Each column of `steps.csv`: its name, the excess that is forgiven, and its shown unit."""


def exceeded_steps(results: StoredRun, feeder: str | None = None) -> set[int]:
    """The steps in which anything was beyond its stated limit or its rating, whoever caused it."""
    steps = results.steps
    found = [steps[~steps["within_limits"]]]
    if "extremes" in results.table_names:
        extremes = results._digest.extremes
        found.append(extremes[steps_beyond(extremes)[0]])
    else:
        stated = results.table("feeders").set_index("feeder")
        low, high = (steps["feeder"].map(stated[key]) for key in ("v_min_pu", "v_max_pu"))
        excess_pu = (low - steps["v_min_pu"]).clip(lower=steps["v_max_pu"] - high)
        lines = results._digest.lines.by_step
        found += [steps[excess_pu > PROMISE_PU], lines[lines["loading"] > OVERLOADED]]
    if feeder is not None:
        found = [rows[rows["feeder"] == feeder] for rows in found]
    return {int(step) for rows in found for step in rows["step"]}


def worsened_steps(results: StoredRun) -> int:
    """The steps in which an enforced limit broke, or devices added to the excess over any."""
    broken = steps_where(results.steps, ~results.steps["within_limits"])
    return max(int(results.summary.get("worsened_steps", 0)), broken)


def limits_clause(results: StoredRun) -> tuple[str, bool]:
    """Half a sentence for the verdict, and whether it says that every limit held."""
    steps, exceeded = results.steps, len(exceeded_steps(results))
    worsened = worsened_steps(results)
    if not steps["within_limits"].all():
        return f"a limit was broken in AC in {counted(worsened, 'step')}", False
    if worsened:
        text = "the devices took the feeder past a limit or rating that was not enforced"
        return f"{text}, in {counted(worsened, 'step')}", False
    if exceeded:
        text = f"the feeder was beyond a limit or rating in {counted(exceeded, 'step')}"
        return text + ", as it is with idle devices" * ("extremes" in results.summary), False
    which = "" if "extremes" in results.summary else "voltage or line "
    whose = " of a feeder" * ("system" in results.table_names)
    return f"no {which}limit{whose} was broken in AC", True


def limit_findings(results: StoredRun) -> Iterator[Finding]:
    steps, summary = results.steps, results.summary
    if not exceeded_steps(results):
        forgiven = f"{PROMISE_PU:g} pu or {OVERLOADED - 1:.1%}"
        text = f"{_reached(results)} A limit counts as broken beyond {forgiven}."
        yield Finding("good", text)
    for column, (name, forgiven_excess, unit, scale) in EXCESSES.items():
        if column not in steps:
            continue
        excess = steps[column].where(~steps["within_limits"], 0)
        if count := steps_where(steps, excess > forgiven_excess):
            size = f"{number(scale * excess.max())}{unit} {at_step(steps, excess)}"
            yield Finding(
                "bad", f"The {name} limit was broken in {counted(count, 'step')}, by up to {size}."
            )
    yield from overloads(summary)
    if count := steps_where(steps, steps["widened_limits"] > 0):
        yield Finding(
            "warning",
            f"In {counted(count, 'step')}, the feeder breaks up to "
            f"{counted(steps['widened_limits'].max(), 'limit')} with every device idle. Each was "
            'widened to its idle value. feeder.limits = "strict" keeps the stated limits.',
        )
    if "extremes" not in summary:
        yield from _of_an_older_folder(results)


def _reached(results: StoredRun) -> str:
    steps, peaks = results.steps, peak_loadings(results).drop_duplicates("kind")
    parts = [f"Voltages ran from {steps['v_min_pu'].min():.4f} to {steps['v_max_pu'].max():.4f} pu"]
    for kind, loading in zip(peaks["kind"], peaks["loading"], strict=True):
        parts.append(f"{kind.lower()}s up to {loading:.1%} of their rating")
    if unbalance := results.summary.get("max_unbalance"):
        parts.append(f"unbalance up to {unbalance:.2%}")
    return f"{listed(parts)}."


def _of_an_older_folder(results: StoredRun) -> Iterator[Finding]:
    for _, peak in peak_loadings(results).head(1).iterrows():
        if peak["loading"] > OVERLOADED:
            reached = f"reached {peak['loading']:.1%} of its rating at step {peak['step']}"
            yield Finding("warning", f"Line {peak['place']} {reached}.")
    yield Finding(
        "note",
        "An older cosim wrote this folder. It measured neither transformer loading nor unbalance, "
        "so either may have been too high. Run its scenario.toml again to see both.",
    )
