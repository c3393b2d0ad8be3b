import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]


def project_name(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def imported_packages():
    packages = set()
    for path in (ROOT / "rtalloc").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                packages.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                packages.add(node.module.partition(".")[0])
    return packages - sys.stdlib_module_names - {"rtalloc"}


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    declared = {project_name(requirement) for group in (project["dependencies"], *extras) for requirement in group}
    providers = packages_distributions()
    packages = imported_packages()
    assert "numpy" in packages
    undeclared = [name for name in packages if declared.isdisjoint(map(project_name, providers.get(name, [name])))]
    assert undeclared == []
