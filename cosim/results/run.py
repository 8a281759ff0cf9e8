"""What `cosim.run` returns."""

from cosim.results.base import Plot, Results
from cosim.store.run import StoredRun


class RunResults(StoredRun, Results):
    """The tables and charts of a closed-loop run."""

    plot_interval = Plot()
    plot_horizon = Plot()
    plot_import = Plot()
    plot_kinds = Plot()
    plot_states = Plot()
    plot_curtailment = Plot()
    plot_voltages = Plot()
    plot_profile = Plot()
    plot_loadings = Plot()
    plot_reactive = Plot()
    plot_taps = Plot()
    plot_errors = Plot()
    plot_map = Plot()
    plot_port_prices = Plot()
    plot_convergence = Plot()
    plot_inputs = Plot()
    plot_dispatch = Plot()
    plot_prices = Plot()
    plot_value = Plot()
    plot_signal = Plot()
    plot_ticks = Plot()
    plot_grid_voltages = Plot()

    def describe(self) -> str:
        """The main figures and the verdict, in a few lines."""
        from cosim.report.terminal import describe_run

        return describe_run(self._upgraded)
