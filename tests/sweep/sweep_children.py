"""Running Python in a process of its own."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path


def run_python(*arguments):
    """Return the exit code and the output. Whatever the child started ends with it."""
    paths = [str(Path(path).absolute()) for path in (Path(__file__).parent, *sys.path)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    environment.pop("PYTHONWARNINGS", None)
    # A file and not a pipe, which a grandchild could hold open.
    with tempfile.TemporaryFile() as output:
        with subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
        ) as child:
            try:
                child.wait(1800)
            finally:
                child.kill()
                with contextlib.suppress(AttributeError, OSError):  # no groups, or nobody left
                    os.killpg(child.pid, signal.SIGKILL)
        output.seek(0)
        return child.returncode, output.read().decode(errors="replace")
