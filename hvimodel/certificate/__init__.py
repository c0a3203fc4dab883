"""The judge: the only code that decides a status.

Solvers and the hierarchy hand it witnesses: points, multipliers, and rays. It evaluates the declaration's own
expressions there, and rechecks each witness in the model's units, with no scaling or tolerance of a solver's.
"""
