"""A cohort that decays exponentially, for which every sum has a closed form."""

from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr

import hivjax as hj
from hivjax.economics import Settings, evaluate
from hivjax.errors import HivjaxError, HivjaxWarning
from hivjax.report.economics_findings import add_evaluation
from hivjax.status import CANNOT_MEET

UNMET = CANNOT_MEET + "U at most 5 always"
PEOPLE, YEARS, SPEND = 1000, 20, 500


def cohort(rates=(0.1,), *, start=2025, step=0.25, unit="year", testing=0.2):
    """People with HIV die at `rates` a year, or at half that for SPEND a year."""
    scale = {"year": 1, "day": 365.25}[unit]
    years = np.arange(0, YEARS + step / 2, step)
    rate = np.array([1, 0.5])[:, None, None] * np.array(rates)[:, None]
    alive = PEOPLE * np.exp(-rate * years)
    unaware = alive * np.exp(-np.reshape(testing, (-1, 1)) * years)

    def over_time(values, kind):
        values = np.diff(values, prepend=0) if kind == "total" else values
        return ("strategy", "draw", "time"), np.broadcast_to(values, alive.shape).copy(), {"kind": kind}

    return xr.Dataset(
        {
            "U": over_time(unaware, "state"),
            "D": over_time((alive - unaware) * 0.04, "state"),
            "T": over_time((alive - unaware) * 0.96, "state"),
            "aids_deaths": over_time(PEOPLE - alive, "total"),
            "new_infections": over_time(2 * (PEOPLE - alive), "total"),
            "programme_cost": over_time(np.array([0, SPEND])[:, None, None] * years, "total"),
            "status": (("strategy", "draw"), np.full(alive.shape[:2], "ok", dtype=object)),
        },
        {"strategy": ["none", "care"], "draw": range(len(rates)), "time": start + scale * years},
        {"span": [start, start + scale * YEARS], "time_unit": unit, "infected": ["U", "D", "T"]},
    )


def annuity(force, years=YEARS):
    return -np.expm1(-force * years) / force


def means(tables, strategy="care"):
    return tables["outcomes"].set_index(["strategy", "measure"])["mean"][strategy]


@pytest.mark.parametrize(("start", "unit"), [(0, "year"), (2025, "year"), (0, "day")])
def test_outcomes_match_closed_forms(start, unit):
    force = np.log(1.03)
    tables = evaluate(
        cohort(start=start, unit=unit),
        discount=0.03,
        disability_weights=dict.fromkeys("UDT", 0.2),
        years_lost_per_death=30,
        care_costs=dict.fromkeys("UDT", 3),
        value_of_life=1e4,
    )

    def years(rate, force=0.0):
        return PEOPLE * annuity(rate + force)

    def dalys(rate):
        return years(rate, force) * (0.2 + rate * annuity(force, 30))

    deaths = PEOPLE * (np.exp(-1) - np.exp(-2))
    expected = {
        "deaths_averted": deaths,
        "infections_averted": 2 * deaths,
        "person_years": years(0.05),
        "efficiency_index": 100 * (1 - years(0.05) / years(0.1)),
        "dalys_averted": dalys(0.1) - dalys(0.05),
        "programme_cost": SPEND * annuity(force),
        "care_cost": 3 * years(0.05, force),
    }
    assert means(tables)[list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)
    cost = SPEND * annuity(force) + 3 * (years(0.05, force) - years(0.1, force))
    assert tables["frontier"].icer[1] == pytest.approx(cost / expected["dalys_averted"], rel=1e-4)
    benefit = 1e4 * (0.1 * years(0.1, force) - 0.05 * years(0.05, force))
    assert tables["cost_benefit"].net_benefit[1] == pytest.approx(benefit - cost, rel=1e-4)
    assert tables["cost_benefit"].benefit_cost_ratio[1] == pytest.approx(benefit / cost, rel=1e-4)


def test_person_years_in_chosen_states():
    found = means(evaluate(cohort(), person_years_in=["U"]))
    assert found["person_years"] == pytest.approx(PEOPLE * annuity(0.05 + 0.2))


def test_solver_noise_does_not_put_a_useless_strategy_on_the_frontier():
    result = cohort()
    result["new_infections"][1] = result["new_infections"].values[0] * (1 - 1e-9)
    assert evaluate(result)["frontier"].status.tolist() == ["frontier", "dominated"]


def test_counting_can_start_later():
    found = means(evaluate(cohort(), start=2035, discount=0.03, effect_discount=0))
    assert found["deaths"] == pytest.approx(PEOPLE * (np.exp(-0.5) - np.exp(-1)))
    assert found["programme_cost"] == pytest.approx(SPEND * annuity(np.log(1.03), 10))


def test_acceptability_and_information_over_draws():
    rates = np.array([0.01, 0.05, 0.1, 0.2])
    benefit = 50 * PEOPLE * (np.exp(-rates * 10) - np.exp(-rates * 20)) - SPEND * YEARS
    tables = evaluate(cohort(rates), effect="deaths", thresholds=50)
    assert tables["net_benefit"].probability.tolist() == [0.5, 0.5]
    assert tables["information"].evpi.item() == pytest.approx(benefit.clip(0).mean() - max(benefit.mean(), 0))
    assert len(tables["plane"]) == 8


def test_a_draw_that_fails_once_is_counted_and_left_out_for_all():
    result = cohort([0.1, 0.3, 0.2])
    result["status"][1, 1], result["aids_deaths"][1, 1] = "too stiff", np.nan
    with pytest.warns(HivjaxWarning, match="1 of 6 runs failed.*2 of 3 draws"):
        tables = evaluate(result)
    assert tables["members"].values.tolist() == [["none", 3, 0, 2, ""], ["care", 3, 1, 2, "too stiff"]]
    assert tables["outcomes"].equals(evaluate(cohort([0.1, 0.2]))["outcomes"])


def test_a_strategy_that_always_fails_is_named():
    result = cohort()
    result["status"][1] = "not converged"
    with pytest.warns(HivjaxWarning, match="leave out 'care'"):
        assert evaluate(result)["members"].used.tolist() == [1, 0]
        with pytest.raises(HivjaxError, match="comparator 'care' failed"):
            evaluate(result, comparator="care")


@pytest.mark.parametrize(("comparator", "unmet"), [(None, "none"), ("care", "care"), ("care", "none")])
def test_a_comparator_or_no_control_that_cannot_meet_a_bound_is_kept(comparator, unmet):
    result, report = cohort([0.1, 0.3]), Mock()
    expected = evaluate(result, comparator=comparator)
    result["status"].loc[unmet] = UNMET
    tables = evaluate(result, comparator=comparator)
    assert tables["outcomes"].equals(expected["outcomes"]) and tables["frontier"].equals(expected["frontier"])
    members = tables["members"].set_index("strategy")
    assert members.loc[unmet].tolist() == [2, 0, 2, "", 2] and members["used_past_a_bound"].sum() == 2
    report.model.units, report.model.time_unit = {}, "year"
    add_evaluation(report, tables, Settings())
    assert "as an option, though it breaks a bound in 2 of the 2 draws" in str(report.finding.call_args_list)


def test_any_other_strategy_that_cannot_meet_a_bound_fails():
    result = cohort([0.1, 0.3])
    result["status"][:, 1] = UNMET
    with pytest.warns(HivjaxWarning, match="1 of 4 runs failed.*1 of 2 draws"):
        assert evaluate(result)["members"]["failed"].tolist() == [0, 1]


def test_scenarios_may_have_different_bounds():
    def scenario(name):
        result = cohort().sel(strategy=name).assign_coords(constraint=[f"the bound of {name}"])
        return result.assign(constraint_bound=("constraint", [1.0]))

    tables = evaluate({name: scenario(name) for name in ("none", "care")})
    assert tables["frontier"].equals(evaluate(cohort())["frontier"])


def test_targets_are_met_when_the_closed_form_says():
    # The share diagnosed is 1 - exp(-testing t): 90 % at 4.6, 11.5, 15.4 and 230 years; 95 % at 6, 14.98, ...
    result = cohort([0.1] * 4, step=1, testing=[0.5, 0.2, 0.15, 0.01])
    tables = evaluate(result, cascade={"diagnosed": ["D", "T"], "on_art": "T"}, targets=[90, 95, 97])
    targets = tables["targets"].query("strategy == 'care'").set_index("target")
    columns = ["first_time", "probability", "lower", "upper", "probability_by_end"]
    np.testing.assert_array_equal(targets.loc["90-90", columns].tolist(), [2037, 0.5, 2030, np.nan, 0.75])
    assert targets.first_time["95-95"] == 2040
    assert targets.probability_by_end["97-97"] == 0  # only 96 % of the diagnosed are on ART
    last = tables["cascade"].query("strategy == 'care' and time == 2045").set_index(["step", "of"])["mean"]
    assert last["on_art", "diagnosed"] == pytest.approx(96)
    assert last["on_art", "plhiv"] == pytest.approx(0.96 * last["diagnosed", "plhiv"])


def test_a_skipped_step_is_folded_into_the_next():
    result = cohort(step=1).sel(strategy="care", draw=0)
    result["on_art"] = result["T"].assign_attrs(kind="level")
    # 0.96 (1 - exp(-0.2 t)) passes 0.81 at 9.3 years.
    assert evaluate(result)["targets"].loc[0, ["target", "first_time"]].tolist() == ["90-90", 2035]


def test_coarse_times_are_not_trusted():
    with pytest.warns(HivjaxWarning, match="person_years is summed from output times so far apart"):
        evaluate(cohort(step=10))
    with pytest.raises(HivjaxError, match="too far apart to discount"):
        evaluate(cohort(step=20), discount=0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"discont": 0.03}, "did you mean 'discount'"),
        ({"discount": 3}, "0.03 for 3 %"),
        ({"effect": "dalys"}, "needs disability_weights"),
        ({"comparator": "cure"}, "did you mean 'care'"),
        ({"costs": {"aids_death": 1}}, "did you mean 'aids_deaths'"),
        ({"disability_weights": {"U": 20}}, "from 0 to 1"),
        ({"cascade": {"diagnosed": ["D"], "on_art": ["T"]}}, "more people at 'on_art' than at 'diagnosed'"),
        ({"targets": [0.95]}, "a percentage"),
        ({"start": 2030.1}, "give an output time"),
        ({"thresholds": [-1]}, "0 or more"),
        ({"costs": {}, "thresholds": 5}, "need costs"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(HivjaxError, match=message):
        evaluate(cohort(), **settings)


def test_simulated_scenarios_keep_the_programme_cost_apart_from_the_burden():
    model = hj.Model(
        name="decay",
        flows=lambda t, x, u, p: {
            "infection": hj.Flow("S", "I", (1 - u.prevent) * p.force * x.S, infection=True)
        },
        initial={"S": 1000, "I": 0},
        parameters={"force": 0.1},
        controls={"prevent": hj.Control(0, 1)},
        running_cost=lambda t, x, u, p: 7 * x.I + 40 * u.prevent**2,
        outputs={"infected_time": hj.Total(lambda t, x, u, p: x.I)},
        span=(2025, 2045),
    )
    runs = {name: hj.simulate(model, controls={"prevent": u}) for name, u in {"none": 0, "half": 0.5}.items()}
    found = means(evaluate(runs), "half")
    assert found["programme_cost"] == pytest.approx(40 * 0.25 * 20)
    assert found["infections_averted"] == pytest.approx(1000 * (np.exp(-1) - np.exp(-2)), rel=1e-5)
    assert found["person_years"] == pytest.approx(1000 * (20 - annuity(0.05)), rel=1e-5)
    with pytest.raises(HivjaxError, match="differ in their span, times or draws"):
        evaluate(runs | {"short": runs["half"].isel(time=slice(5))})


@pytest.mark.slow
def test_an_optimised_catalogue_model_matches_the_reference_solver():
    model = hj.models.screen_treat
    tables = evaluate(hj.optimize(model, ["none", "v2+v3", "v1+v2"]), person_years_in=["E", "I1", "I2"])
    assert means(tables, "none")["person_years"] == pytest.approx(1_258_265, rel=1e-5)
    assert means(tables, "v2+v3")["person_years"] == pytest.approx(341_300, rel=1e-3)
    assert means(tables, "v1+v2")["efficiency_index"] == pytest.approx(
        100 * (1 - 86_800 / 1_258_265), abs=0.02
    )
    assert set(tables["targets"].target) == {"90-90", "95-95"}


@pytest.fixture(scope="module")
def dying():
    return hj.Model(
        name="dying",
        flows=lambda t, x, u, p: {"death": hj.Flow("I", None, p.rate * x.I, death=True)},
        initial={"I": PEOPLE},
        parameters={"rate": 0.1},
        outputs={"dalys": hj.Total(lambda t, x, u, p: 0.3 * x.I)},
        span=(0, YEARS),
    )


def test_scenarios_on_different_draws_are_warned_of(dying, tmp_path):
    one, other = (hj.sample(dying, 40, seed) for seed in (1, 2))
    results = {"none": hj.simulate(dying, one, store=tmp_path / "one"), "care": hj.simulate(dying, other)}
    with pytest.warns(HivjaxWarning, match="'none' and 'care' were run on different draws"):
        evaluate(results)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", [lambda rate: rate / 2, lambda rate: 0 * rate + 0.05])
def test_a_scenario_may_change_a_drawn_value(dying, change):
    draws = hj.sample(dying, 40)
    changed = draws.assign(rate=change(draws["rate"]))
    tables = evaluate({"none": hj.simulate(dying, draws), "care": hj.simulate(dying, changed)})
    saved = PEOPLE * (np.exp(-YEARS * changed["rate"]) - np.exp(-YEARS * draws["rate"]))
    assert means(tables)["deaths_averted"] == pytest.approx(float(saved.mean()), rel=1e-4)


def test_a_models_own_dalys_are_counted_when_asked_for(dying):
    result = hj.simulate(dying)
    with pytest.warns(HivjaxWarning, match="no total `years_of_life_lost`"):
        counted = means(evaluate(result, effect="dalys", discount=0.03), "result")
    assert counted["dalys"] == pytest.approx(0.3 * PEOPLE * annuity(0.1 + np.log(1.03)), rel=1e-3)
    assert "dalys" not in means(evaluate(result), "result")
