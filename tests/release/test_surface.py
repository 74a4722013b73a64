"""Whatever a program or a shell script could say to release 0.2.0 still means the same."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "stored" / "surface.json").read_text())
# The one default that gave wrong results: a count covers the time between its rows, which need not be 1.
for series in ("Series", "fitting.Series"):
    RELEASED[series]["arguments"]["period"]["default"] = "None"
# A plan's period is still 1, except where that was refused as too many periods.
RELEASED["plan"]["arguments"]["period"]["default"] = "None"
# With no method, optimize still sweeps, and goes on by Newton steps only where sweeps are slow.
RELEASED["optimize"]["arguments"]["method"]["default"] = "None"


def breaks(released, today):
    for name, was in released.items():
        if (now := today.get(name)) is None or was.keys() - now.keys():
            yield f"{name} is gone"
            continue
        yield from (f"{name} is no {base}" for base in was.get("bases", ()) if base not in now["bases"])
        for group in was.keys() & {"arguments", "flags"}:
            for key in was[group] | now[group]:
                old, new = was[group].get(key), now[group].get(key)
                if not (is_optional(new) if old is None else new is not None and accepts(old, new)):
                    yield f"{name}: {key} was {old}, and is {new}"


def is_optional(new):
    return not new.get("required") and ("default" in new or new["kind"].startswith("var_"))


def accepts(old, new):
    """What was needed may now be left out, and a keyword may now also go by position."""
    free = {"kind"} if (old.get("kind"), new.get("kind")) == ("keyword_only", "positional_or_keyword") else ()
    free = {"required", "default"} if old.get("required") else free
    return all(new.get(key) == value for key, value in old.items() if key not in free)


def test_every_name_argument_and_flag_is_still_there():
    assert list(breaks(RELEASED, runpy.run_path(str(HERE / "surface.py"))["describe"]())) == []


@pytest.mark.parametrize(
    "change",
    [
        lambda today: today.pop("fitting.Fit.thin"),
        lambda today: today["simulate"]["arguments"].pop("keep"),
        lambda today: today["simulate"]["arguments"]["draws"].update(position=2),
        lambda today: today["sample"]["arguments"]["seed"].update(default="1"),
        lambda today: today["sample"]["arguments"].update(needed={"kind": "keyword_only"}),
        lambda today: today["hivjax run"]["flags"].pop("--keep"),
        lambda today: today["hivjax run"]["flags"]["--set"].update(repeats=False),
        lambda today: today["HivjaxError"]["bases"].remove("ValueError"),
    ],
)
def test_a_break_would_be_seen(change):
    today = json.loads(json.dumps(RELEASED))
    change(today)
    assert len(list(breaks(RELEASED, today))) == 1
