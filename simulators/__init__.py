"""Thin mosaik adapters around the library's parts. They install as `cosim.simulators`."""
