import shlex
import shutil
from pathlib import Path

import pytest

from hivjax.cli import main

DECAY = Path(__file__).parents[1] / "release" / "stored" / "decay" / "model.py"


@pytest.fixture
def hivjax(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(DECAY, "decay.py")

    def run(command, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(command))
        printed = capsys.readouterr()
        assert stopped.value.code == code, printed.err
        return " ".join((printed.out + printed.err).split()) if code == 0 else printed.err

    return run
