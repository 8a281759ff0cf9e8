"""The objects that a study returns: its stored tables, with their charts."""
