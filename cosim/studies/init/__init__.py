"""`cosim init`: a first scenario for a feeder."""
