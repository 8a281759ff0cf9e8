"""How any problem is solved on a network: terms, row generation, correction in AC, solvers."""
