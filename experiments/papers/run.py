"""Redo the tables and figures of all five papers: `python experiments/papers/run.py [FOLDER]`."""

import importlib

from _shared import run

PAPERS = ("media_awareness", "media_treatment", "aware_sica", "seiat", "screen_treat")

if __name__ == "__main__":
    run({name: importlib.import_module(name).redo for name in PAPERS})
