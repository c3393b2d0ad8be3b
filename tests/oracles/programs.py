"""Command cases whose oracle is a few lines of Python."""

import json
import subprocess
import sys
import time

import psutil
import tomli_w

PREAMBLE = """
import json, os, subprocess, sys, time
from pathlib import Path
name, amount = sys.argv[1], int(sys.argv[2])
value = (30 + sum(name.encode()) * 7 % 50) / (1 + amount)
with open("calls.log", "a") as log:
    log.write(json.dumps([name, amount]) + "\\n")
"""


def value(name, amount):
    return (30 + sum(name.encode()) * 7 % 50) / (1 + amount)


def command_case(folder, body="print(value)", names=("a", "b", "c"), upper=4, **keys):
    (folder / "oracle.py").write_text(PREAMBLE + body, encoding="utf-8")
    case = {
        "kind": "command",
        "command": ["{python}", "-IS", "oracle.py", "{name}", "{amount}"],
        "budget": len(names) * upper // 2,
        "players": [{"name": name, "upper": upper} for name in names],
    }
    (folder / "case.toml").write_text(tomli_w.dumps(case | keys), encoding="utf-8")
    return folder / "case.toml"


def calls(folder):
    log = folder / "calls.log"
    lines = log.read_text(encoding="utf-8").split("\n")[:-1] if log.exists() else []
    return [tuple(json.loads(line)) for line in lines]


def start(case, *arguments):
    """Run the case in a process of its own, to be signalled."""
    command = [sys.executable, "-m", "rtalloc", "run", case, "--out", case.parent / "out", *arguments]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def wait_until(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def has_ended(process_id):
    try:
        return psutil.Process(process_id).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
