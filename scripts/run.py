"""Run rtalloc from this checkout, in an environment of its own: python3 scripts/run.py demo"""

import os
import signal
import subprocess
import sys

from environment import prepare

if __name__ == "__main__":
    command = [str(prepare(".venv", "--editable", ".")), "-m", "rtalloc", *sys.argv[1:]]
    if os.name != "nt":
        os.execv(command[0], command)  # so that signals reach rtalloc itself
    signal.signal(signal.SIGINT, lambda number, frame: None)  # rtalloc gets Ctrl-C too, and needs time to save
    sys.exit(subprocess.call(command))
