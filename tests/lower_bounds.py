"""Install gpuaslt as a user would, but with the oldest version that it allows of each dependency, and run it."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OFFICE = "office/audio.wav --array office/mics.csv --room 4x3x2.5"
COMMANDS = [
    "--help",
    "track --help",
    "demo --save .",
    f"track {OFFICE} --backend native --plot tracks.png --separate voices -o tracks.jsonl",
    f"track {OFFICE} --backend opencl -o tracks.csv",
    f"map {OFFICE}",
]

if __name__ == "__main__":
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", f"{folder}/env"], check=True)
        install = [sys.executable, "-m", "pip", "--python", f"{folder}/env/bin/python", "install", "--quiet"]
        subprocess.run([*install, ROOT, *(one.replace(">=", "==") for one in dependencies)], check=True)
        for command in COMMANDS:
            subprocess.run(
                [f"{folder}/env/bin/gpuaslt", *command.split()], cwd=folder, stdout=subprocess.DEVNULL, check=True
            )
