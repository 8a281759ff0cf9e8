"""`cosim flex`: what a feeder could offer over a whole period."""
