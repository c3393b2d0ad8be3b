import os
import pickle
import subprocess
import sys
from pathlib import Path

import rtalloc
from rtalloc.engine import knapsack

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
    kernel = next(value for value in vars(knapsack).values() if type(value).__name__ == "Kernel")
    assert pickle.loads(pickle.dumps(kernel)) is kernel


def test_no_module_compiles_in_another_way():
    package = Path(rtalloc.__file__).parent
    assert [path.name for path in package.rglob("*.py") if b"njit" in path.read_bytes()] == ["compiled.py"]
