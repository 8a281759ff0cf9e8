"""How the simulators are wired in mosaik."""
