"""How OpenDSS splits a line into parameters and resolves abbreviated words."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from cosim.errors import InputError

# In the engine's order, which settles what an abbreviation means. A test compares them with it.
_COMMAND_NAMES = """
    new edit more m ~ select save show solve enable disable plot reset compile set dump open close
    // redirect help quit ? next panel sample clear about calcvoltagebases setkvbase buildy get init
    export fileedit voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses
    cktlosses allocateloads formedit totals capacity classes userclasses zsc zsc10 zscrefresh ysc
    puvoltages varvalues varnames buscoords makebuslist makeposseq reduce interpolate alignfile top
    rotate vdiff summary distribute di_plot comparecases yearlycurves cd visualize closedi doscmd
    estimate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions
    _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids setloadandgenkv cvrtloadshapes
    nodediff rephase setbusxy updatestorage obfuscate latlongcoords batchedit pstcalc variable
    reprocessbuses clearbusmarkers relcalc var cleanup finishtimestep nodelist connect disconnect
    remove calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads
    exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords clearall comhelp newactor
    wait solveall abort clone
"""
_OPTION_NAMES = """
    type element hour sec year frequency stepsize mode random number time class object circuit
    editor tolerance maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu
    emergvmaxpu %mean %stddev ldcurve %growth genkw genpf capkvar addtype allowduplicates zonelock
    ueweight lossweight ueregs lossregs voltagebases algorithm trapezoidal autobuslist controlmode
    tracecontrol genmult defaultdaily defaultyearly allocationfactors cktmodel pricesignal
    pricecurve terminal basefrequency harmonics maxcontroliter bus datapath keeplist reduceoption
    demandinterval %normal diverbose casename markercode nodewidth log recorder overloadreport
    voltexceptionreport cfactors showexport numallociterations defaultbasefrequency markswitches
    switchmarkercode daisysize marktransformers transmarkercode transmarkersize loadshapeclass
    earthmodel querylog markcapacitors markregulators markpvsystems markstorage capmarkercode
    regmarkercode pvmarkercode storemarkercode capmarkersize regmarkersize pvmarkersize
    storemarkersize neglectloady markfuses fusemarkercode fusemarkersize markreclosers
    reclosermarkercode reclosermarkersize registryupdate markrelays relaymarkercode relaymarkersize
    processtime totaltime steptime sampleenergymeters miniterations dssvisualizationtool keepload
    zmag seasonrating seasonsignal linetypes eventlogdefault longlinecorrection showreports numcpus
    numcores numactors activeactor cpu actorprogress parallel concatenatereports numanodes
"""
COMMANDS = tuple(_COMMAND_NAMES.split())
OPTIONS = tuple(_OPTION_NAMES.split())

_CLOSER_OF = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]|/(?!/))*+)"""
_PARAMETER = re.compile(
    rf"[ \t]*+(?:(?P<name>(?>{_TOKEN}))[ \t]*=[ \t]*)?(?P<raw>{_TOKEN})[ \t]*,?"
)


class Parameter(NamedTuple):
    """One `name=value` or bare value. `raw` is the value with its quotes or brackets."""

    name: str
    raw: str
    start: int
    end: int

    @property
    def value(self) -> str:
        closer = _CLOSER_OF.get(self.raw[:1])
        return self.raw[1:].removesuffix(closer) if closer else self.raw


def parameters(text: str) -> Iterator[Parameter]:
    """The parameters of a line, up to its comment. Names come in lower case."""
    position = 0
    while (match := _PARAMETER.match(text, position)) and match.end() > position:
        if match[0].strip():
            yield Parameter((match["name"] or "").lower(), match["raw"], position, match.end())
        position = match.end()


def quoted(name: str) -> str:
    """A name as one value of a command, whatever it holds."""
    if name.isprintable():
        for opener, closer in _CLOSER_OF.items():
            if closer not in name:
                return f"{opener}{name}{closer}"
    raise InputError(f"the name {name!r} cannot be written in an OpenDSS command. Rename it.")


def without_comment(text: str) -> str:
    """A line without its trailing comment and outer blanks."""
    if "!" in text or "//" in text:
        text = text[: max((found.end for found in parameters(text)), default=0)]
    return text.strip()


def _abbreviations(words: tuple[str, ...]) -> dict[str, str]:
    prefixes = {word[:size]: word for word in reversed(words) for size in range(1, len(word))}
    return prefixes | {word: word for word in words}


COMMAND_OF: Mapping[str, str] = _abbreviations(COMMANDS)
OPTION_OF: Mapping[str, str] = _abbreviations(OPTIONS)


def expand(value: str, variables: Mapping[str, str]) -> str:
    """A value with its leading `@variable` replaced."""
    if not value.startswith("@"):
        return value
    name, separator, rest = value.partition("^" if "^" in value else ".")
    return variables.get(name.lower(), name) + separator + rest


def comment(text: str) -> str:
    """Any text as a comment that cannot run on into another line."""
    return f"! {''.join(filter(str.isprintable, text))}"
