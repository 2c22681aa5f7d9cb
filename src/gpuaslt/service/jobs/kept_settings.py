"""The service's settings, kept beside its jobs, so that each runs with those that it was accepted with."""

import hashlib
import json
import shutil
from collections.abc import Container
from pathlib import Path

from ...output.files import replacing
from ...run.settings import EngineSettings

PREFIX, FLAGS = "settings-", "flags.json"
FILES = ("array", "config", "poses")  # the flags that may name one
OF_THE_MACHINE = ("backend", "work_group")  # these follow the service that runs now


class KeptSettings:
    """The files are read at once, since their owner may edit them while the service runs."""

    def __init__(self, folder: Path, settings: EngineSettings) -> None:
        self._folder, self._settings = folder, settings
        flags = {name: value for name, value in settings.flags.items() if name not in OF_THE_MACHINE}
        sources = {name: Path(flags[name]) for name in FILES if Path(flags.get(name) or "").is_file()}
        copies = {name: name + path.suffix for name, path in sources.items()}
        self._contents = {copies[name]: path.read_bytes() for name, path in sources.items()}
        self._contents[FLAGS] = json.dumps({"flags": flags | copies, "files": list(copies)}, default=str).encode()
        self._name = PREFIX + hashlib.sha256(b"\0".join(self._contents.values())).hexdigest()[:32]

    def keep(self) -> str:
        """Gives the name that `load` takes."""
        if not (self._folder / self._name / FLAGS).exists():
            (self._folder / self._name).mkdir(0o700, exist_ok=True)
            for name, content in self._contents.items():
                with replacing(self._folder / self._name / name) as scratch:
                    scratch.write_bytes(content)
        return self._name

    def load(self, name: str) -> EngineSettings:
        """A job that names none takes the service's own."""
        if name in ("", self._name):
            return self._settings
        kept = json.loads((self._folder / name / FLAGS).read_bytes())
        files = {flag: str(self._folder / name / kept["flags"][flag]) for flag in kept["files"]}
        machine = {flag: self._settings.arguments.get(flag) for flag in OF_THE_MACHINE}
        settings = EngineSettings.from_flags(kept["flags"] | files)
        return settings.changed(**machine | {"backend": machine["backend"] or "auto"})

    def remove_all_but(self, names: Container[str]) -> None:
        for own in self._folder.glob(f"{PREFIX}*/"):
            if own.name not in names:
                shutil.rmtree(own, ignore_errors=True)
