import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rtalloc
from rtalloc.bed.maths.model import Sparing
from rtalloc.compiled import Kernel
from rtalloc.engine import knapsack
from rtalloc.engine.methods import guided_curves

HEAD = "from rtalloc.compiled import compiled\n"
CALL = "from kernels.outer import outer; print(outer(), len(outer.stats.cache_hits))"


def write_kernels(folder):
    package = folder / "kernels"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "constants.py").write_text("FACTOR = 2\n")
    imports = HEAD + "from kernels.constants import (\n    FACTOR,\n)\n"
    inner = "@compiled(inline='always')\ndef inner():\n    return 10 * FACTOR\n"
    (package / "inner.py").write_text(imports + inner)
    (package / "outer.py").write_text(
        HEAD + "from kernels import inner\n@compiled\ndef outer():\n    return inner.inner()\n"
    )
    return package


def run(folder, code, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    environment["PYTHONPATH"] = str(Path(rtalloc.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.stderr == ""
    return done.stdout.split()


def test_cached_code_is_used_until_a_file_two_imports_away_changes(tmp_path):
    package = write_kernels(tmp_path)
    assert run(tmp_path, CALL) == ["20", "0"]
    (package / "unrelated.py").write_text("OTHER = 1\n")
    assert run(tmp_path, CALL) == ["20", "1"]
    (package / "constants.py").write_text("FACTOR = 3\n")
    assert run(tmp_path, CALL) == ["30", "0"]


def test_a_kernel_runs_where_no_folder_can_be_written(tmp_path):
    blocked = write_kernels(tmp_path) / "__pycache__"
    blocked.touch()  # a file in a folder's place stops root too
    assert run(tmp_path, CALL, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ["20", "0"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_numba_is_imported_only_for_a_call(tmp_path):
    write_kernels(tmp_path)
    assert run(tmp_path, "import sys, kernels.outer; print('numba' in sys.modules)") == ["False"]


def test_a_kernel_is_sent_to_a_worker_by_its_name():
    kernel = next(value for value in vars(knapsack).values() if isinstance(value, Kernel))
    assert pickle.loads(pickle.dumps(kernel)) is kernel


def test_no_module_compiles_in_another_way():
    package = Path(rtalloc.__file__).parent
    assert [path.name for path in package.rglob("*.py") if b"njit" in path.read_bytes()] == ["compiled.py"]


def test_a_table_of_twenty_rows_needs_neither_compiler_nor_solver(tmp_path):
    rows = [f"p{row}," + ",".join(str(100 // (1 + row % 7 + amount)) for amount in range(4)) for row in range(20)]
    (tmp_path / "values.csv").write_text("\n".join(["name,0,1,2,3", *rows]))
    (tmp_path / "case.toml").write_text('kind = "table"\ntable = "values.csv"\nbudget = 25\n')
    code = (
        "import sys, rtalloc; "
        "status = rtalloc.run('case.toml', out='out').status; "
        "print(status, *{'numba', 'scipy.optimize', 'matplotlib'} & set(sys.modules))"
    )
    assert run(tmp_path, code) == ["optimal"]


def test_a_small_kernel_is_compiled_for_a_large_input_or_after_many_calls():
    def first(values):
        return values[0]

    for size, earlier_elements, is_compiled in [(4, 0, False), (5, 0, True), (4, 1000, True)]:
        kernel = Kernel(first, small=4)
        kernel.elements = earlier_elements
        assert (type(kernel(np.ones(size))) is float) == is_compiled  # numpy's own type comes only from Python


@pytest.mark.parametrize("shape", ["monotone", "convex"])
def test_small_kernels_give_the_same_numbers_in_python_as_compiled(monkeypatch, shape):
    compared = set()

    def both_ways(kernel, *arguments, **named):
        copies = copy.deepcopy(arguments)
        result = kernel.dispatcher(*arguments, **named)
        if kernel.small:
            with np.errstate(all="ignore"):
                np.testing.assert_equal((kernel.function(*copies, **named), copies), (result, arguments))
            compared.add(kernel.__name__)
        return result

    monkeypatch.setattr(Kernel, "__call__", both_ways)
    random = np.random.default_rng(3)
    gains = random.exponential(size=(4, 7))
    costs = 50 - (-np.sort(-gains) if shape == "convex" else gains).cumsum(axis=1)
    rtalloc.solve(rtalloc.Problem(lambda player, amount: costs[player, amount], [6] * 4, 13, shape=shape))
    knapsack.cheapest(random.random((6, 9)), 20, False)
    Sparing(*random.random((3, 300))).hottest(5.0)
    assert compared >= {"_relax", "_repair", "shortest_proofs", "_through_known_points", "hottest_layers"}


def test_the_filter_for_small_problems_agrees_with_the_compiled_one():
    random = np.random.default_rng(0)
    stretches = random.normal(size=(5, 7)), random.normal(size=(5, 3)), random.random((5, 3))
    candidates = np.array([2, 0, 1, 2]), random.random((4, 7))
    results = (run(*stretches, *candidates) for run in (guided_curves._filter, guided_curves._filter_in_numpy))
    for compiled, in_numpy in zip(*results, strict=True):
        assert in_numpy == pytest.approx(compiled)
