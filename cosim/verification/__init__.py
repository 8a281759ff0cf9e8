"""The paper's Monte Carlo test of an envelope.

Nothing here imports the optimization, the linear models or the device classes. Limits and physics
are written a second time on purpose, so that a mistake in one place shows in the other.
"""
