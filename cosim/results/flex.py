"""What `cosim.flex` returns."""

from cosim.results.base import Plot, Results
from cosim.store.flex import StoredFlex


class FlexResults(StoredFlex, Results):
    """The envelope of `cosim.flex`, with any schedules and P-Q regions."""

    plot_envelope = Plot()
    plot_conditions = Plot()
    plot_kinds = Plot()
    plot_binding = Plot()
    plot_phases = Plot()
    plot_schedules = Plot()
    plot_pq = Plot()
    plot_convergence = Plot()
