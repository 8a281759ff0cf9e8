"""OpenDSS: reading scripts safely, and solving them. Nothing else imports opendssdirect."""

from cosim.grid.opendss.environment import load_engine

load_engine()
