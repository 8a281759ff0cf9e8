"""An interior-point method for large plans, which are many small devices tied by few dense rows.

A general sparse solver spends its time on the fill that those rows cause. Here each device is a
small dense block, and the rows are one dense border. It works on cvxpy's compiled matrices and
knows no equation of any device. Its inner loops are `kernels`. Whatever it cannot finish goes to
Clarabel.
"""
