"""The programs in examples/. That for a sound card is tested in run/test_live.py, which has one."""

import json
import os
import subprocess
import sys
from pathlib import Path

from programs import serving

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
RUN_CELLS = """
import json, sys
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
shell = InteractiveShell.instance()
shell.display_formatter.active_types, outputs = shell.display_formatter.format_types, []
for cell in json.load(open(sys.argv[1]))["cells"]:
    if cell["cell_type"] == "code":
        with capture_output() as shown:
            done = shell.run_cell("".join(cell["source"]))
        done.raise_error()
        outputs.append(shown.outputs[0].data if shown.outputs else shell.display_formatter.format(done.result)[0])
print(json.dumps(outputs, default=len))
"""


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True, **options).stdout


def test_the_notebook_shows_a_map_its_peak_and_the_turns(samples):
    picture, peak, result = json.loads(python("-c", RUN_CELLS, EXAMPLES / "first_map.ipynb", cwd=samples))
    assert "image/png" in picture and peak["text/plain"].startswith("array([1.") and "2 sources" in result["text/html"]


def test_the_websocket_client_prints_each_talker(table):
    with serving(*table.flags) as address:
        lines = python(EXAMPLES / "websocket_client.py", table.wav, f"ws://{address}").splitlines()
    assert sorted(round(float(line.split()[-2]), -1) for line in lines[-2:]) == [-130, 20]


def test_the_transcriber_gives_each_turn_to_the_recogniser(samples, tmp_path):
    """A stand-in takes the place of Whisper, and says how many seconds it was given. bench/words.py has the real
    one."""
    (tmp_path / "transformers.py").write_text(
        "def pipeline(task, model):\n    return lambda audio, **options: {'text': f' {model} {len(audio) / 16000}'}\n"
    )
    arguments = samples / "table/audio.wav", "respeaker-usb-4", "--model", "mine"
    lines = python(EXAMPLES / "transcribe.py", *arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)}).splitlines()
    assert [line.split()[3:5] for line in lines] == [[f"{source}:", "mine"] for source in (1, 2, 3, 1, 2)]
    assert all(0.5 < float(line.split()[-1]) < 4 for line in lines)
