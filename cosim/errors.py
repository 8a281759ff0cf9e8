"""The errors and warnings a user can meet. Each message names the cause and the remedy."""

import difflib
from collections.abc import Iterable


class CosimError(Exception):
    """Anything that cosim reports on purpose."""


class InputError(CosimError, ValueError):
    """A scenario, file or argument cannot be used. The command exits with 2."""


class RunError(CosimError, RuntimeError):
    """Something failed while running. The command exits with 1."""


class CosimWarning(UserWarning):
    """An input was repaired or partly ignored, and the work went on."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the nearest choice, with a leading space; empty if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""
