"""Running the product as a user does."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
BIN = Path(sys.executable).parent


def launch(*arguments, ranks=1):
    """Return the command line that runs this Python, under mpirun for several ranks."""
    mpirun = BIN / "mpirun" if (BIN / "mpirun").exists() else "mpirun"
    prefix = [mpirun, "-n", ranks] if ranks > 1 else []
    return [str(word) for word in [*prefix, sys.executable, *arguments]]


def python(*arguments, ranks=1, cwd=None, env=None, timeout=600, status=0):
    """Run Python to its end, and assert its exit status unless that is None."""
    done = subprocess.run(
        launch(*arguments, ranks=ranks),
        cwd=cwd,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def command(*arguments, **options):
    """Run the fevaldesign command."""
    return python("-m", "fevaldesign", *arguments, **options)
