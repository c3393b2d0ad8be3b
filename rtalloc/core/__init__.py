"""What every kind shares: the case file, the run, the saved result, what-ifs and the proof's check.

Start at `run.py`, which holds the order of the steps, and at `contract.py`, which says what a kind brings to each.

    load      load.py, with case_file.py, overrides.py and settings.py. It gives the Inputs of inputs.py
    solve     statement.py states the problem, and curves.py searches it
    analyse   analysis/
    present   documents.py fills in records/, folder.py writes them, and pages/ words them

`results.py` opens a saved result, and `checks/` checks it. `solve_problem.py` is `rtalloc.solve`, which needs no case.
"""
