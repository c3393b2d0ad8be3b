import ast
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import numpy as np
import pytest
from scipy import sparse

import rtalloc
from rtalloc.engine import highs

PACKAGE = Path(rtalloc.__file__).parent


def files_that_name(*wanted):
    """Return the package's files that import one of these names, or use it as an attribute."""
    found = set()
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        if not any(name in source for name in wanted):
            continue
        for node in ast.walk(ast.parse(source)):
            match node:
                case ast.alias(name=name) | ast.ImportFrom(module=str(name)) | ast.Attribute(attr=name):
                    if set(name.split(".")) & set(wanted):
                        found.add(path.relative_to(PACKAGE).with_suffix("").parts)
    return found


def test_one_module_imports_highspy():
    assert files_that_name("highspy") == {("engine", "highs")}


def test_only_the_checks_use_scipys_solvers():
    users = files_that_name("milp", "linprog")
    assert users
    assert [parts for parts in users if "checks" not in parts] == []


def two_items(**changes):
    """Maximise 3x + 2y, with 2x + 2y <= 3."""
    model = highs.Model(np.array([-3, -2]), sparse.csr_array([[2, 2]]), np.array([-math.inf]), np.array([3]))
    return model._replace(**changes)


def test_a_linear_programme_has_duals():
    answer = highs.solve(two_items())
    assert answer.values == pytest.approx([1, 0.5])
    assert answer.row_duals == pytest.approx([-1])
    assert answer.reduced_costs == pytest.approx([-1, 0])


def test_an_option_holds_for_one_run():
    loaded = highs.LoadedModel(two_items(whole=True))
    assert loaded.run(solve_relaxation=True).objective == pytest.approx(-4)
    assert loaded.run().objective == pytest.approx(-3)


def test_a_caller_may_have_started_highs_with_more_threads():
    def solve_after_the_caller():
        theirs = highspy.Highs()
        theirs.silent()
        theirs.setOptionValue("threads", 2)
        theirs.maximize(theirs.addBinary())
        answer = highs.solve(two_items(whole=True))
        highspy.Highs.resetGlobalScheduler(True)
        return answer

    with ThreadPoolExecutor(1) as fresh_thread:  # HiGHS keeps its workers by thread
        assert fresh_thread.submit(solve_after_the_caller).result().objective == pytest.approx(-3)


def test_a_model_with_no_whole_solution_is_infeasible():
    answer = highs.solve(two_items(whole=True, low=np.array([3])))
    assert (answer.status, answer.is_feasible) == (highs.Status.INFEASIBLE, False)
