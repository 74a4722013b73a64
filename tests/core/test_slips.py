"""Slips that newcomers make, each answered with its fix."""

import re

import jax.numpy as jnp
import pytest

import hivjax as hj

RISK = hj.axes(risk=["low", "high"])


def decay(rate=lambda x, p: p.rate * x.I, **changes):
    parts = {"flows": lambda t, x, u, p: {"death": hj.Flow("I", None, rate(x, p), death=True)}}
    parts |= {"name": "decay", "initial": {"I": 1000}, "parameters": {"rate": 0.1}, "span": (2020, 2030)}
    return hj.Model(**parts | changes)


def grouped(factor):
    return decay(lambda x, p: factor(x) * x.I, axes=RISK, initial={"I": RISK(500), "T": 0})


@pytest.mark.parametrize(
    ("slip", "fix"),
    [
        (lambda: decay(lambda x, p: sum(x)), "sum(x[name] for name in x)"),
        (lambda: decay(lambda x, p: p.rate / list(x)[0]), "gives names"),
        (lambda: decay(lambda x, p: sum(x.values())), "sum(x[name] for name in x)"),
        (lambda: decay(lambda x, p: x.I ^ 2), "write a power as **"),
        (lambda: decay(flows=lambda t, x, p: {}), "take (t, x, u, p)"),
        (
            lambda: decay(flows=lambda t, x, u, p: {"f": hj.Flow(x.I, "I", None)}),
            "Flow(source, target, rate)",
        ),
        (lambda: hj.period_totals(hj.simulate(decay()).sel(time=2025)), "a result over time"),
        (
            lambda: decay(lambda x, p: p.rat, controls={"rat": hj.Control()}),
            "it is a control, so write u.rat",
        ),
        (lambda: decay(lambda x, p: jnp.sum(x)), "sum(x[name] for name in x)"),
        (lambda: decay(lambda x, p: 1 - p), "'int' and x, u or p; x, u and p each hold several values"),
        (lambda: decay(lambda x, p: p.rate(x.I)), "a number is not callable; write * for a product"),
        (lambda: decay(lambda x, p: p.rate * next(iter(x))), "gives names"),
        (lambda: decay(lambda x, p: eval("beta")), "are read as x.S, u.prevent and p.beta"),
        (lambda: decay(flows=lambda x, t, u, p: x.I), "a number has no attribute I; check that the arg"),
        (lambda: decay(terminal_cost=lambda t, x, u, p: x.I), "a terminal cost takes (x, p)"),
        (lambda: decay(span=list(range(2020, 2050))), "...; give (first, last)"),
        (lambda: grouped(lambda x: x.I["high"]), "axis.sum(values * axis['label'])"),
        (lambda: grouped(lambda x: x.I.sel(risk="high")), "axis.sum(values * axis['label'])"),
        (lambda: grouped(lambda x: x["I[high]"]), "axis.sum(x.I * axis['label'])"),
        (lambda: grouped(lambda x: x.I[1] + x.I[2]), "reads index 2 of 2 values; count from 0"),
        (lambda: grouped(lambda x: x.I[-3]), "reads index -3 of 2 values"),
        (lambda: hj.Control(0, RISK([0.1, 0.5]), by=RISK), "multiply it by a parameter"),
        (lambda: decay(lambda x, p: x.E), "add it to initial"),
        (lambda: decay().replace(rate=1), "write parameters={'rate': ...}"),
        (lambda: hj.simulate(decay(controls={"cure": hj.Control()}), {"cure": 0.2}), "in controls="),
        (lambda: hj.simulate(decay(), hj.simulate(decay())), "the draws that it was run with"),
    ],
)
def test_a_slip_is_answered_with_its_fix(slip, fix):
    with pytest.raises(hj.HivjaxError, match=re.escape(fix)):
        slip()


@pytest.mark.parametrize("people", [lambda x: x.I + x.T, lambda x: sum(x[name] for name in x)])
def test_a_state_that_counts_at_every_label_is_warned_of(people):
    with pytest.warns(hj.HivjaxWarning, match="adds T to I, but T lacks axis 'risk'"):
        grouped(lambda x: 1 / RISK.sum(people(x)))


@pytest.mark.filterwarnings("error")
def test_sound_sums_and_indices_pass():
    grouped(lambda x: x.T + RISK.sum(x.I))
    grouped(lambda x: x.I + x.T * RISK([0.5, 0.5]))
    grouped(lambda x: x.I[-2] + x.I[1] + x.I[jnp.argmax(x.I)] + x.I[jnp.where(x.T > 0, 1, 0)])


@pytest.fixture(scope="module")
def result():
    return hj.simulate(decay())


@pytest.mark.parametrize("times", [slice(3, None), slice(None, None, 2)])
@pytest.mark.parametrize(
    "use", [hj.summary, hj.period_totals, hj.economics.evaluate, lambda cut: hj.plot(cut, "aids_deaths")]
)
def test_totals_with_times_left_out_are_refused(result, use, times):
    with pytest.raises(hj.HivjaxError, match="all its times"):
        use(result.isel(time=times))


def test_cuts_that_lose_nothing_are_taken(result):
    early = hj.summary(result.sel(time=slice(None, 2025)))["mean"]
    assert early["I"] + early["aids_deaths"] == pytest.approx(1000)
    assert hj.plot(result.sel(time=slice(2025, None)), "I").axes[0].lines[0].get_xdata()[0] == 2025


def test_a_flow_that_is_lost_to_another_of_its_name_is_warned_of():
    def flows(t, x, u, p):
        return {
            "death_I": hj.Flow("I", None, p.rate * x.I, death=True),
            **{f"death_{state}": hj.Flow(state, None, 0.02 * x[state]) for state in x},
        }

    with pytest.warns(hj.HivjaxWarning, match="flow from 'I' to None that it does not return"):
        decay(flows=flows)


@pytest.mark.filterwarnings("error")
def test_a_variant_may_drop_or_rescale_flows():
    def both(t, x, u, p):
        return {"birth": hj.Flow(None, "I", 1.0), "death": hj.Flow("I", None, p.rate * x.I)}

    def variant(t, x, u, p):
        flows = {"death": both(t, x, u, p)["death"], "leave": hj.Flow("I", None, x.I)}
        return {name: hj.Flow(flow.source, flow.target, 2 * flow.rate) for name, flow in flows.items()}

    assert list(decay(flows=variant).system.flows) == ["death", "leave"]


def test_a_changed_value_is_not_credited_to_its_source():
    model = decay(sources={"rate": "a paper", "I": "a census"})
    changed = model.replace(parameters={"rate": 0.2}, initial={"I": 1000})
    assert changed.sources == {"rate": "changed from the original model", "I": "a census"}
    assert model.replace(parameters={"rate": 0.2}, sources={"rate": "mine"}).sources["rate"] == "mine"
