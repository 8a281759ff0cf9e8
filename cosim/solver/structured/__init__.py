"""An interior-point method for large plans, which are many small devices tied by few dense rows.

A general sparse solver spends its time on the fill that those rows cause. Here Newton's equations
are solved in one of two ways, between which `layouts` chooses. Over a short horizon each device is
a small dense block, and the rows are one dense border (`dense_newton`). Over a long one the devices
are cut into steps, which are eliminated in turn (`chain_newton`).

It works on cvxpy's compiled matrices and knows no equation of any device. Its inner loops are
`kernels`. Whatever it cannot finish goes to Clarabel.
"""
