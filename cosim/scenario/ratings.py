"""Gives single lines and transformers a scenario's ratings in place of the model's."""

from cosim.errors import InputError, did_you_mean
from cosim.grid.opendss.circuit import ends_solved
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.model import FeederModel, with_commands
from cosim.grid.opendss.syntax import quoted
from cosim.scenario.schema.feeder import FeederSection

_KEYS = {
    "line_amps": (("line",), "normamps"),
    "transformer_kva": (("transformer", "autotrans"), "normhkva"),
}


def with_ratings(model: FeederModel, stated: FeederSection) -> FeederModel:
    """As edits of the script, so that an exported step and a replay have them too."""
    if not stated.line_amps and not stated.transformer_kva:
        return model
    elements = [branch.element.lower().partition(".") for branch in read_network(model).branches]
    edits = []
    for key, (kinds, rating) in _KEYS.items():
        known = {name: f"{kind}.{name}" for kind, _, name in elements if kind in kinds}
        for name, value in getattr(stated, key).items():
            if name not in known:
                hint = did_you_mean(name, known) or " Write its name as the model has it."
                raise InputError(f'feeder.{key}: {model.name} has no {kinds[0]} "{name}".{hint}')
            edits.append(f"edit {quoted(known[name])} {rating}={value!r}")
    # A result folder's script has these edits already, and must keep its digest.
    texts = [command.text for command in model.commands]
    last = {text.rpartition("=")[0]: text for text in texts if text.startswith("edit ")}
    new = [edit for edit in edits if last.get(edit.rpartition("=")[0]) != edit]
    # A script that ends solved must go on doing so, or its controls would act once more.
    last_solve = len(texts) - 1 - texts[::-1].index("solve") if ends_solved(model) else None
    return with_commands(model, new, last_solve) if new else model
