"""What `cosim.sweep` returns."""

from cosim.results.base import Plot, Results
from cosim.results.run import RunResults
from cosim.store.sweep import StoredSweep


class SweepResults(StoredSweep, Results):
    """The table of a sweep's cases, and the run of each."""

    plot_comparison = Plot()
    plot_intervals = Plot()

    def case(self, number: int) -> RunResults:
        """The run of one row of `cases`."""
        return RunResults(super().case(number)._folder)
