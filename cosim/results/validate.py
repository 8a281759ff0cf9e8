"""What `cosim.validate` returns."""

from cosim.results.base import Plot, Results
from cosim.store.validate import StoredValidation


class ValidateResults(StoredValidation, Results):
    """The errors of the linear models against OpenDSS."""

    plot_continuation = Plot()
    plot_dispatches = Plot()
    plot_causes = Plot()
    plot_nodes = Plot()
    plot_run = Plot()
    plot_closed_loop = Plot()
