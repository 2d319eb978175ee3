"""From a public call to a solver, and back.

operator.py     the one way in for both losses: check, then a whole step by a backend or else a solve in stages
batch.py        classes, halves and uneven batches, as padded batches of plain problems
stages.py       a solve in stages: clean the inputs (inputs.py), solve, debias and report (term.py)
method.py, options.py       what each subject's solver gives to all of that
"""
