"""Bundled scenarios, run by name as in ``cosim run tiny``. Their feeders are synthetic."""
