"""`cosim sweep`: many runs, one table."""
