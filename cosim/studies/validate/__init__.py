"""`cosim validate`: linear models against OpenDSS."""
