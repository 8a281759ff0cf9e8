"""A study solves each feeder three times over. A failure says which of the three it was."""

from collections.abc import Iterator
from contextlib import contextmanager

from cosim.grid.opendss.engine import EngineError

PLANT = "the plant"
TWIN = "its passive twin, whose devices are left alone"
MODEL = "the controller's model"


@contextmanager
def power_flows_of(whose: str, feeder: str, step: int) -> Iterator[None]:
    """Where these nest, as in a twin that is built from a plant, the outermost counts."""
    try:
        yield
    except EngineError as error:
        error.args = (f'step {step}, feeder "{feeder}", in {whose}: {error.problem}',)
        raise
