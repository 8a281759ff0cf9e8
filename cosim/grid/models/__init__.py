"""The linear models that a study can choose among, and their form as labelled tables."""
