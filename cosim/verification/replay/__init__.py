"""A run's power flows again, in plain OpenDSS.

Nothing here imports the engine wrapper, the scenario or the controller. It reads the stored files,
and states each rule of the manual a second time, so that a mistake in one place shows in the other.
"""
