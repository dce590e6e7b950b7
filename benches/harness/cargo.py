"""Builds the binary and the Rust benches."""

import json
import subprocess
from pathlib import Path

from .process import Failed

PROJECT = Path(__file__).resolve().parents[2]


def build(kind: str, name: str, profile: str) -> Path:
    """Builds the `bin` or `bench` called `name`, and returns where cargo put it."""
    command = ["cargo", "build", f"--profile={profile}", f"--{kind}={name}", "--message-format=json-render-diagnostics"]
    try:
        result = subprocess.run(command, cwd=PROJECT, stdout=subprocess.PIPE, text=True)
    except FileNotFoundError as error:
        raise Failed(f"cargo is needed to build {name}, and is not installed") from error
    for message in map(json.loads, result.stdout.splitlines()):
        if message.get("executable") and message["target"]["name"] == name and not result.returncode:
            return Path(message["executable"])
    raise Failed(f"cargo could not build {name}")
