"""What a circuit holds that cosim cannot reproduce, or reproduces only by a stated rule.

docs/opendss.md has the table. Whatever is not named here is solved by OpenDSS as it stands.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from cosim.errors import InputError
from cosim.grid.opendss.circuit import ADMITTANCE_MODEL
from cosim.grid.opendss.controls import (
    elements_with,
    enabled_elements,
    other_controls,
    triggered_storage,
)
from cosim.readers.tables import listing

REFUSED = ("gicline", "gicsource", "upfc", "vsconverter")
"""Active elements that carry power from bus to bus, which the network equations leave out."""
_CONTROLS_OF_POWER = (
    "espvlcontrol", "expcontrol", "gendispatcher", "invcontrol", "storagecontroller",
)  # fmt: skip
_CLOCK_TYPES = ("time", "follow")
_DEFAULT_LINE_A, _DEFAULT_TRANSFORMER_KVA = 400.0, 1000.0
_SHOWN = 5


class Census(NamedTuple):
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    has_clock: bool


def refuse_unsupported(dss: Any, name: str) -> None:
    if _option(dss, "cktmodel") != "multiphase":
        raise InputError(
            f"{name} is a positive-sequence model, in which one phase stands for three. cosim "
            "needs every phase. Remove MakePosSeq and CktModel=Positive."
        )
    if found := enabled_elements(dss, REFUSED):
        raise InputError(
            f"{name}: cosim's network equations cannot hold {listing(found, _SHOWN)}. Replace it "
            "with lines, transformers, loads or generators."
        )
    if opened := [dss.CktElement.Name() for _ in dss.Loads if dss.CktElement.IsOpen(1, 0)]:
        raise InputError(
            f"{name}: {listing(opened, _SHOWN)} has a phase open, and OpenDSS's solution for such "
            "a load differs from one solve to the next. Use Disable in place of Open, with one "
            "load a phase if only some are to be off."
        )
    if not (sources := elements_with(dss, "vsource", "pu")):
        raise InputError(f"{name} has no Vsource that is on. cosim needs one to import from.")
    frequency_hz = dss.Solution.Frequency()
    for source in sources:
        dss.Circuit.SetActiveElement(source)
        if abs((own_hz := float(dss.Properties.Value("frequency"))) - frequency_hz) > 1e-3:
            raise InputError(
                f"{name} is solved at a frequency of {frequency_hz:g} Hz, at which {source}, of "
                f"{own_hz:g} Hz, gives no voltage. Set DefaultBaseFrequency before New Circuit."
            )


def take_census(dss: Any) -> Census:
    """Of a circuit as its script left it."""
    held = Counter(name.partition(".")[0] for name in other_controls(dss))
    notes = [f"{count} {kind} held as the script left it" for kind, count in held.items()]
    if dss.Solution.LoadModel() == ADMITTANCE_MODEL:
        notes.append("LoadModel=Admittance: the model's loads are impedances, but devices are not")
    clocks = [
        control.Name()
        for control in dss.CapControls
        if dss.Properties.Value("type").lower() in _CLOCK_TYPES
    ]
    if clocks:
        notes.append(f"CapControl {listing(clocks, _SHOWN)} reads the clock at each step's end")
    if reversible := [control.Name() for control in dss.RegControls if control.IsReversible()]:
        notes.append(
            f"RegControl {listing(reversible, _SHOWN)} is reversible: while its power is within "
            "revThreshold of zero, it keeps the direction of the last power flow solved"
        )
    warnings = [f"{listing(names, _SHOWN)}: {doubt}" for names, doubt in _doubts(dss) if names]
    if _option(dss, "seasonrating") == "yes":
        warnings.append("SeasonRating is not followed. Lines and transformers keep their NormAmps.")
    return Census(tuple(notes), tuple(warnings), bool(clocks))


def _doubts(dss: Any) -> Iterator[tuple[list[str], str]]:
    yield (
        enabled_elements(dss, _CONTROLS_OF_POWER),
        "held at the script's own solution. Such a control answers neither load nor devices.",
    )
    yield (
        triggered_storage(dss),
        "held at the script's own solution, whatever its triggers.",
    )
    yield (
        enabled_elements(dss, ["indmach012"]),
        "OpenDSS carries a machine's slip from one solution to the next, so a resumed run can "
        "differ in its last digits.",
    )
    yield enabled_elements(dss, ["fault"]), "a fault is in the circuit at every step."
    buses = {dss.CktElement.BusNames()[0].partition(".")[0].lower() for _ in dss.Vsources}
    yield (
        enabled_elements(dss, ["vsource"]) if len(buses) > 1 else [],
        "the import is the sum over these sources, and feeder.source_pu moves them all.",
    )


def default_ratings(dss: Any) -> Iterator[str]:
    """The lines and transformers whose rating is the one that OpenDSS gives when none is stated."""
    for line in dss.Lines:
        if line.NormAmps() == _DEFAULT_LINE_A and float(line.EmergAmps()) == 600:
            yield dss.CktElement.Name()
    for transformer in dss.Transformers:
        transformer.Wdg(1)
        if transformer.kVA() == _DEFAULT_TRANSFORMER_KVA:
            yield dss.CktElement.Name()


def _option(dss: Any, name: str) -> str:
    dss.Text.Command(f"get {name}")
    return str(dss.Text.Result()).lower()
