"""The distributed solvers, with which each facility keeps its data to itself."""
