"""One problem of the section `controls`: both sides' rates and errors, or the search for the peer's form."""

import contextlib
import functools
import json
import os
import runpy
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import age_model
import jax
import numpy as np
import peer_casadi
import to_casadi
import xarray as xr
from peer_casadi import Answer, Form
from timing import processes

import hivjax as hj
from hivjax.control.strategies import bounds, read_strategies
from hivjax.core.draws import read_draws
from hivjax.execution.hardware import available_cores

HERE = Path(__file__).resolve().parent
FORMS = HERE / "peer_forms.json"
KNOWN = runpy.run_path(str(HERE.parents[1] / "tests" / "control" / "problems.py"))
Problem = KNOWN["Problem"]

ERROR, HARDEST = 1e-5, 2
PATIENCE, REPEATS = 1.5, 5  # a side is timed again until it has had this many seconds, or runs
GRIDS = (2, 4, 6, 8, 10, 12, 16, 20, 25, 30, 40, 50, 60, 80, 100, 120, 160, 200, 250, 320, 400, 500, 640, 800)
PLAIN = Form(60, pointwise=False)  # as in CasADi's own example, on the coarsest grid for `media_treatment`


def _fine(intervals: int, **more: Any) -> Form:
    return Form(intervals, **{"expand": False, "tolerance": 1e-7} | more)


@dataclass(frozen=True)
class Entry:
    """`fine` is the peer's form for reference optima. Its logs and shooting hold for the timed form too."""

    problem: Any
    fine: Form = _fine(160, graded=True)
    draws: int = 1000
    checked: int = 24  # the first draws, on which errors are measured and the peer is timed


PUBLISHED = ("media_treatment", "media_awareness", "aware_sica", "seiat", "screen_treat")
ENTRIES = {name: Entry(Problem(hj.models.get(name))) for name in PUBLISHED}
ENTRIES |= {name: Entry(problem) for name, problem in KNOWN["PROBLEMS"].items()}
ENTRIES |= {
    "media_awareness": Entry(ENTRIES["media_awareness"].problem, _fine(640), checked=8),
    "seiat": Entry(ENTRIES["seiat"].problem, _fine(400, graded=True)),
    "prep_bounded": Entry(KNOWN["PREP_BOUNDED"], _fine(640), checked=8),
    "sir_budget": Entry(KNOWN["SIR_BUDGET"], _fine(800), checked=8),
    "bang_bang": Entry(KNOWN["BANG_BANG"], _fine(640, logs=True, graded=True, duals=True), checked=4),
    "adams": Entry(KNOWN["ADAMS"], _fine(1280, logs=True, duals=True), draws=64, checked=2),
    # Collocation's systems are so dense here that one iteration takes longer than shooting's whole solve.
    "ages_240": Entry(
        Problem(age_model.with_controls(40)), _fine(128, shooting=2, graded=True, tolerance=1e-4), 64, 2
    ),
    "national": Entry(Problem(hj.models.national)),  # only to count the members that are not solved
}


def chosen(wanted: Sequence[str]) -> list[str]:
    """`MODEL:all` is one call for all the strategies that use a control."""
    names = []
    for key in ENTRIES:
        strategies = [*["all"] * (key in (*PUBLISHED, "national")), *(_strategies(key) * (key in PUBLISHED))]
        names += [f"{key}:{each}" for each in strategies] or [key]
    for each in set(wanted) - {*names, *ENTRIES}:
        raise LookupError(f"unknown problem {each!r}; choose from {', '.join(names)}")
    return [name for name in names if not wanted or {name, name.partition(":")[0]} & set(wanted)]


def _strategies(key: str) -> tuple[str, ...]:
    return read_strategies(ENTRIES[key].problem.model, None)[1:]


@functools.cache
def _draws(key: str) -> xr.Dataset:
    return hj.sample(ENTRIES[key].problem.model, ENTRIES[key].draws)


class Peer:
    """A process for each core, with one model's equations. Entering another model ends them."""

    present: "Peer | None" = None

    def __init__(self, key: str, cores: int) -> None:
        self.key, self.entry, self.model = key, ENTRIES[key], ENTRIES[key].problem.model
        self.values = read_draws(self.model, _draws(key)).values().T
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        equations = to_casadi.equations(self.entry.problem)
        self.cores, self.pool = cores, processes(cores, initializer=peer_casadi.load, initargs=(equations,))

    @classmethod
    def of(cls, key: str, cores: int) -> "Peer":
        if cls.present is None or cls.present.key != key:
            close()
            cls.present = cls(key, cores)
        return cls.present

    def solve(self, form: Form, strategy: str, draws: Sequence[int], *guesses: Sequence) -> list[Answer]:
        limits = tuple(map(tuple, bounds(self.model, [strategy])[..., 0].tolist()))
        solve = functools.partial(peer_casadi.solve, form, limits)
        return list(self.pool.map(solve, self.values[list(draws)], *guesses))

    def timed(self, form: Form, strategy: str) -> tuple[list[Answer], float]:
        """The checked draws' answers, and their seconds if the cores shared them evenly and at no cost."""
        runs = []
        while len(runs) < REPEATS and np.sum(runs) / self.cores < PATIENCE:
            answers = self.solve(form, strategy, range(self.entry.checked))
            runs.append([each.seconds for each in answers])
        return answers, np.min(runs, axis=0).sum() / self.cores

    def judge(self, strategy: str, answers: dict[int, Answer], optima: Sequence[float]) -> tuple[float, int]:
        """The solved answers' largest error, and how many are at a worse local optimum than is known.

        An answer that has no known optimum, or is far from it, is measured against the one that the fine form
        reaches from that answer. The error is NaN if none could be measured.
        """
        solved = {draw: each for draw, each in answers.items() if np.isfinite(each.objective)}
        known = {draw: optima[draw] if draw < len(optima) else np.nan for draw in solved}
        far = [draw for draw, each in solved.items() if not _error(each.objective, known[draw]) <= ERROR]
        refined = self.solve(self.entry.fine, strategy, far, [solved[draw].path for draw in far])
        own = known | {d: r.objective for d, r in zip(far, refined, strict=True) if np.isfinite(r.objective)}
        errors = [_error(solved[draw].objective, each) for draw, each in own.items() if np.isfinite(each)]
        worse = sum(own[draw] - known[draw] > ERROR * abs(known[draw]) for draw in far)
        return max(errors, default=np.nan), int(worse)


def close() -> None:
    if Peer.present:
        Peer.present.pool.shutdown()
    Peer.present = None


def _error(found: float, optimum: float) -> float:
    return abs(found / optimum - 1)


def _read(name: str) -> tuple[str, Sequence[str]]:
    key, _, strategy = name.partition(":")
    return key, _strategies(key) if strategy == "all" else [strategy or ENTRIES[key].problem.strategy]


def _stored(key: str, strategy: str) -> tuple[Form, list[float]] | None:
    stored = json.loads(FORMS.read_text()).get(f"{key}:{strategy}")
    return stored and (Form(**stored["form"]), [each or np.nan for each in stored["optima"]])


@contextlib.contextmanager
def _watching_for_compiles() -> Iterator[list[str]]:
    seen = []

    def listen(event: str, seconds: float, **details: Any) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def _timed(work: Callable[[], xr.Dataset], once: bool) -> tuple[xr.Dataset, float, list[str]]:
    """A first run counts only if it compiled nothing, or is to be the only one."""
    times, notes = [], []
    while not times or not once and len(times) < REPEATS and sum(times) < PATIENCE:
        with _watching_for_compiles() as compiled, warnings.catch_warnings():
            warnings.simplefilter("ignore", hj.HivjaxWarning)  # members that are not solved are counted
            began = time.perf_counter()
            result = work()
            seconds = time.perf_counter() - began
        first = compiled and not notes
        if first:
            notes.append("its rate includes compiling" if once else f"{seconds:.0f} s with compiling")
        if once or not first:
            times.append(seconds)
    return result, min(times), notes


def _answers(entry: Entry, result: xr.Dataset) -> dict[int, Answer]:
    """hivjax's, for the first draws and those that its grid suits least."""
    system, solved = entry.problem.model.system, _solved(result)
    hardest = np.argsort(-np.where(solved, result.grid_error.values, 0))[:HARDEST]

    def cells(member: xr.Dataset, names: Sequence[str]) -> np.ndarray:
        arrays = (member[name].transpose(..., "time").values for name in names)
        return np.vstack([each.reshape(-1, member.sizes["time"]) for each in arrays])

    answers = {}
    for draw in sorted({*range(entry.checked), *hardest.tolist()}):
        member = result.isel(draw=draw)
        path = peer_casadi.Path(
            member.time.values, cells(member, system.states), cells(member, system.controls)
        )
        answers[draw] = Answer(float(member.objective) if member.status == "ok" else np.nan, path)
    return answers


def _solved(result: xr.Dataset) -> np.ndarray:
    return (result.status == "ok").values


def _side(solved: np.ndarray, seconds: float) -> dict:
    return {"rate": solved.sum() / seconds, "members": solved.size, "unsolved": int((~solved).sum())}


def run(name: str) -> dict:
    key, strategies = _read(name)
    entry, problem = ENTRIES[key], ENTRIES[key].problem
    is_raced = len(strategies) == 1 or key == "media_treatment"
    stored = {strategy: _stored(key, strategy) for strategy in strategies if is_raced}
    optimize = functools.partial(hj.optimize, problem.model, strategies, _draws(key), progress=False)
    result, seconds, notes = _timed(lambda: optimize(**problem.options), once=not is_raced)
    found = {"ours": _side(_solved(result), seconds), "notes": notes}
    reasons = (status.replace(":", ";").partition(";")[0] for status in result.status.values.flat)
    notes += sorted({reason for reason in reasons if reason != "ok"})[:3]
    if not all(stored.values()):
        notes.append(f"the peer has no form that is known to reach {ERROR:g}; see --search")
    if not (is_raced and all(stored.values())):
        return found

    peer, solved, seconds, verdicts = Peer.of(key, available_cores()), [], 0, {"ours": [], "theirs": []}
    for strategy, (form, optima) in stored.items():
        answers, taken = peer.timed(form, strategy)
        solved, seconds = solved + [np.isfinite(each.objective) for each in answers], seconds + taken
        verdicts["theirs"].append(peer.judge(strategy, dict(enumerate(answers)), optima))
        verdicts["ours"].append(peer.judge(strategy, _answers(entry, result.sel(strategy=strategy)), optima))
    found |= {
        "theirs": _side(np.array(solved), seconds),
        "form": str(form) if len(stored) == 1 else "as below",
    }
    for side, label in (("ours", "hivjax"), ("theirs", "CasADi")):
        errors, worse = zip(*verdicts[side], strict=True)
        found[side]["error"] = np.max(errors)
        notes += [f"{label} is not shown to reach {ERROR:g}"] * (not np.max(errors) <= ERROR)
        notes += [f"{label} ends at a worse local optimum in {sum(worse)} checked"] * any(worse)
    if len(stored) > 1:
        seconds = sum(peer.timed(PLAIN, strategy)[1] for strategy in strategies)
        found |= {"plain_form": str(PLAIN), "plain_rate": len(solved) / seconds}
    return found


def search(name: str) -> dict:
    """Store the fastest form that reaches `ERROR`, with the fine form's optima for the checked draws."""
    key, (strategy, *others) = _read(name)
    if others:
        return {"form": "each strategy has its own"}
    peer, fine, draws = Peer.of(key, 1), ENTRIES[key].fine, range(ENTRIES[key].checked)
    optima = [each.objective for each in peer.solve(fine, strategy, draws)]
    best, least, order = None, np.inf, list(draws)

    def trial(form: Form) -> tuple[bool, float]:
        """Whether it will do, and a draw's seconds. The draw that last failed goes first."""
        seconds = []
        for draw in list(order):
            [answer] = peer.solve(form, strategy, [draw])
            seconds.append(answer.seconds)
            error = _error(answer.objective, optima[draw])
            if error > 100 * ERROR and form.intervals >= 100:  # it may be at another local optimum
                error = peer.judge(strategy, {draw: answer}, optima)[0]
            if not error <= ERROR:
                order.insert(0, order.pop(order.index(draw)))
                return False, min(seconds)
        return True, np.mean(seconds)

    for kind in _kinds(fine):
        for intervals in (each for each in GRIDS if each <= fine.intervals * 0.64):
            steps = fine.shooting and max(1, round(fine.shooting * fine.intervals / 2 / intervals))
            form = kind._replace(intervals=intervals, shooting=steps)
            passes, seconds = trial(form)
            if passes:
                for each in (form, form._replace(duals=not form.duals)):
                    passes, seconds = trial(each)
                    best, least = (each, seconds) if passes and seconds < least else (best, least)
                break
            if seconds > 2 * least and best and intervals > best.intervals:
                break
    if best is None:
        return {"failure": f"no form reaches {ERROR:g}"}
    stored = json.loads(FORMS.read_text()) if FORMS.exists() else {}
    changed = {field: v for field, v in best._asdict().items() if v != Form._field_defaults.get(field)}
    optima = [float(f"{each:.10g}") if np.isfinite(each) else None for each in optima]
    stored[f"{key}:{strategy}"] = {"form": changed, "optima": optima}
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in sorted(stored.items()))
    FORMS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return {"form": f"{best}; {1 / least:.3g} a second on one core"}


def _kinds(fine: Form) -> list[Form]:
    kind = fine._replace(expand=True, tolerance=1e-3 if fine.shooting else 1e-6)
    if fine.logs or fine.shooting:  # these are slow to try, and the fine form's kind is far the best
        return [kind]
    return [kind._replace(pointwise=a, graded=b) for a in (True, False) for b in (True, False)]
