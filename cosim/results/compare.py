"""What `cosim.compare` returns."""

from cosim.results.base import Plot, Results
from cosim.store.compare import StoredComparison


class CompareResults(StoredComparison, Results):
    """Several runs side by side."""

    plot_figure = Plot()
    plot_import = Plot()
    plot_offers = Plot()
    plot_voltages = Plot()
    plot_loadings = Plot()
    plot_reactive = Plot()
    plot_devices = Plot()
