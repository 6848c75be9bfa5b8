"""The README's example in a new process: with nothing compiled, and once more. Then what took long to compile."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import report, timed

ROOT = Path(__file__).resolve().parents[1]
PROLOGUE = """
import collections, numba.core.event
recorder = numba.core.event.RecordingListener()
numba.core.event.register("numba:compile", recorder)
"""
EPILOGUE = """
seconds, depth = collections.Counter(), 0
for time, event in recorder.buffer:
    depth -= event.is_end
    if not depth:
        seconds[event.data["dispatcher"].py_func.__module__] += time if event.is_end else -time
    depth += event.is_start
for module, total in seconds.most_common():
    print(f"compiled\\t{module}\\t{total:.1f} s")
"""

example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[0]
with tempfile.TemporaryDirectory() as folder:

    def run():
        command = [sys.executable, "-c", PROLOGUE + example + EPILOGUE]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
        return subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True).stdout.decode()

    (output, first), (_, second) = timed(run), timed(run)
report("README's example with nothing compiled", f"{first:.1f} s, {first / second:.1f}× its second run, {second:.1f} s")
for module, seconds in re.findall(r"compiled\t(.*)\t(.*)", output):
    report(f"  compiling {module}", seconds)
