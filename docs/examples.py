"""What the doctest builder needs to run the manual's examples."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent


def enter_demo() -> tempfile.TemporaryDirectory:
    """Each page gets its own copy of the demo folder, so that its examples may write files."""
    scratch = tempfile.TemporaryDirectory()
    os.chdir(shutil.copytree(HERE / "_build" / "demo", Path(scratch.name) / "demo"))
    return scratch


def run_commands_of(page: str) -> None:
    """Run each ``$ p1640cube`` line of a page, starting in an empty folder."""
    lines = [line.strip() for line in (HERE / f"{page}.rst").read_text(encoding="utf-8").splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("$ p1640cube ")]
    if not commands:
        raise RuntimeError(f"{page} has no commands")
    with tempfile.TemporaryDirectory() as folder:
        for command in commands:
            result = subprocess.run([sys.executable, "-m", *command], cwd=folder, capture_output=True, text=True)
            if result.returncode:
                raise RuntimeError(f"{shlex.join(command)} failed:\n{result.stdout}{result.stderr}")
