"""Which commands, options and properties of a script bear on the power flow."""

from cosim.grid.opendss.contexts import property_names
from cosim.grid.opendss.syntax import parameters


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands. Any that is not named here only reports, draws, saves or steps time, and is skipped.
SYNONYMS = {
    "m": "~",
    "more": "~",
    "clearall": "clear",
    "solveall": "solve",
    "estimate": "allocateloads",  # the same, followed by an export
}
NAMING_AN_ELEMENT = _words("new edit batchedit select enable disable open close")
SOLVING = _words("solve _initsnap _solvenocontrol _solvedirect _solvepflow")
USING_METER_ZONES = _words("allocateloads capacity reconductor reduce remove")
PASSED_ON = USING_METER_ZONES | _words(
    """buildy calcvoltagebases init makebuslist makeposseq reprocessbuses reset setkvbase
    setloadandgenkv updatestorage _samplecontrols _docontrolactions"""
)
READING_COORDINATES = _words("buscoords latlongcoords")
MOVING_COORDINATES = _words("interpolate rotate setbusxy")

# Options of `Set` and `Solve`. The others steer reports, plots, logs and parallel runs.
KEPT_OPTIONS = _words(
    """type element class object circuit bus terminal hour sec time year frequency stepsize h mode
    random number tolerance maxiterations miniterations algorithm loadmodel loadmult genmult
    normvminpu normvmaxpu emergvminpu emergvmaxpu %growth %normal allowduplicates zonelock
    voltagebases controlmode maxcontroliter defaultdaily defaultyearly loadshapeclass
    allocationfactors cfactors numallociterations cktmodel pricesignal pricecurve basefrequency
    defaultbasefrequency earthmodel neglectloady longlinecorrection keeplist reduceoption keepload
    zmag seasonrating seasonsignal"""
)

# Element classes.
METERS = _words("energymeter sensor")
CURVES = _words("loadshape tshape priceshape xycurve growthshape spectrum")
WITHOUT_TERMINALS = CURVES | _words(
    """circuit linecode tcc_curve wiredata cndata tsdata linespacing linegeometry xfmrcode
    dynamicexp"""
)
TRACING = _words("regcontrol generator storage pvsystem indmach012 relay recloser")
LOADING_LIBRARIES = _words("generator storage pvsystem capcontrol")
WITH_SPECIAL_PROPERTIES = CURVES | TRACING | LOADING_LIBRARIES | METERS | {"fuse"}

# Properties that need care, their shortest abbreviation, and the classes that have them.
_SPECIAL_PROPERTIES = (
    ("csvfile", "c", CURVES),
    ("pqcsvfile", "pq", CURVES),
    ("sngfile", "sn", CURVES),
    ("dblfile", "d", CURVES),
    ("memorymapping", "mem", CURVES),
    ("action", "a", CURVES | METERS | {"fuse"}),
    ("debugtrace", "deb", TRACING),
    ("usermodel", "us", LOADING_LIBRARIES),
    ("shaftmodel", "sh", _words("generator")),
    ("dynadll", "dyna", _words("storage")),
)
LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
BINARY_FILES = _words("sngfile dblfile")
FILE_PROPERTIES = BINARY_FILES | _words("csvfile pqcsvfile")


def special_property(element_class: str, name: str) -> str:
    """The full name of a property that touches a file or harms the engine, or ""."""
    for full_name, shortest, classes in _SPECIAL_PROPERTIES:
        if element_class in classes and name.startswith(shortest) and full_name.startswith(name):
            return full_name
    return ""


def with_special_names(element_class: str, text: str, names_element: bool) -> str:
    """The properties, with a name before each bare value that sets a special one by its place."""
    given = list(parameters(text))[names_element:]
    if all(parameter.name for parameter in given):
        return text
    names, place, grown = property_names(element_class), -1, 0
    for parameter in given:
        if parameter.name:
            begun = (n for n, name in enumerate(names) if name.startswith(parameter.name))
            place = names.index(parameter.name) if parameter.name in names else next(begun, -1)
            continue
        place += 1
        if parameter.raw and place < len(names) and special_property(element_class, names[place]):
            at, named = parameter.start + grown, f" {names[place]}="
            text, grown = text[:at] + named + text[at:], grown + len(named)
    return text
