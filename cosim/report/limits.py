"""What a run's report says of limits and ratings, enforced or not."""

from collections.abc import Iterator

from cosim.grid.limits import CURRENT_WEIGHT, PROMISE_PU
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
_OF_FORMAT_1 = (
    "An older cosim wrote this folder. It measured neither transformer loading nor unbalance, so "
    "either may have been too high. Run its scenario.toml again to see both, and the benefit."
)


def exceeded_steps(results: StoredRun, feeder: str | None = None) -> set[int]:
    """The steps in which anything was beyond its stated limit or its rating, whoever caused it."""
    steps = results.steps
    extremes = results._digest.extremes
    found = [steps[~steps["within_limits"]], extremes[steps_beyond(extremes)[0]]]
    if feeder is not None:
        found = [rows[rows["feeder"] == feeder] for rows in found]
    return {int(step) for rows in found for step in rows["step"]}


def worsened_steps(results: StoredRun) -> int:
    """The steps in which an enforced limit broke, or devices added to the excess over any."""
    broken = steps_where(results.steps, ~results.steps["within_limits"])
    return max(int(results.summary["worsened_steps"]), broken)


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
        is_known = results._digest.extremes["idle_value"].notna().all()
        return text + ", as it is with idle devices" * bool(is_known), False
    whose = " of a feeder" * ("system" in results.table_names)
    return f"no limit{whose} was broken in AC", True


def limit_findings(results: StoredRun) -> Iterator[Finding]:
    steps, summary = results.steps, results.summary
    if not exceeded_steps(results):
        forgiven = f"{PROMISE_PU:g} pu or {OVERLOADED - 1:.1%}"
        text = f"{_reached(results)} A limit counts as broken beyond {forgiven}."
        yield Finding("good", text)
    for column, (name, forgiven_excess, unit, scale) in EXCESSES.items():
        excess = steps[column].where(~steps["within_limits"], 0)
        if count := steps_where(steps, excess > forgiven_excess):
            size = f"{number(scale * excess.max())}{unit} {at_step(steps, excess)}"
            what = "left its allowed range" if name == "import" else "limit was broken"
            yield Finding("bad", f"The {name} {what} in {counted(count, 'step')}, by up to {size}.")
    yield from overloads(summary)
    if count := steps_where(steps, steps["widened_limits"] > 0):
        yield Finding(
            "warning",
            f"In {counted(count, 'step')}, the feeder breaks up to "
            f"{counted(steps['widened_limits'].max(), 'limit')} with every device idle. Each was "
            'widened to its idle value. feeder.limits = "strict" keeps the stated limits.',
        )
    if summary["format"] == 1:
        yield Finding("note", _OF_FORMAT_1, is_caveat=True)


def _reached(results: StoredRun) -> str:
    steps, peaks = results.steps, results._digest.peak_loadings.drop_duplicates("kind")
    parts = [f"Voltages ran from {steps['v_min_pu'].min():.4f} to {steps['v_max_pu'].max():.4f} pu"]
    for kind, loading in zip(peaks["kind"], peaks["loading"], strict=True):
        parts.append(f"{kind.lower()}s up to {loading:.1%} of their rating")
    if (unbalance := results.summary["max_unbalance"]) > 0:
        parts.append(f"unbalance up to {unbalance:.2%}")
    return f"{listed(parts)}."
