"""The aggregator: EPA, PD, network rows, AC refinement, and the solvers behind them."""
