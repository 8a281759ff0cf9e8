"""How the structured solver passes a problem on to Clarabel."""


class UnsuitedError(Exception):
    """The problem lacks the structure, or the method did not finish it."""
