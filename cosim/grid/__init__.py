"""The feeder: its OpenDSS engine, its admittances, its limits and its linear models."""
