"""How fast `populations` is planned, and whether the plan is as good as SciPy's best.

    python experiments/plan_populations.py --fit FOLDER

Without `--fit` it plans the model's own simulated country.
"""

import argparse
import resource
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr
from scipy.optimize import minimize

import hivjax as hj

YEARS, SHARE = (2026, 2040), 0.8
STEP = 1e-6  # of the budget, for differences


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    found = work()
    return found, f"{time.perf_counter() - wall:.2f} s ({time.process_time() - cpu:.2f} s of CPU)"


class Peer:
    """The same problem, from `hj.simulate` and SciPy alone. Its unknowns are shares of the budget."""

    def __init__(self, funded):
        self.model, self.accounts = funded, funded.programmes.accounts
        money, today, lower, upper = np.array(
            [(each.money, each.baseline, each.lower, each.upper) for each in self.accounts.values()]
        ).T
        self.today, self.per_share = today, SHARE * (money @ today) / money
        self.lower, self.upper = lower / self.per_share, upper / self.per_share

    def dalys(self, shares, rtol=1e-4):
        """For each row. They are solved in one tile with the same steps, so their differences are smooth."""
        multiples = shares.clip(self.lower, self.upper) * self.per_share
        steps = np.stack([multiples, np.broadcast_to(self.today, multiples.shape)], axis=1)
        times = {"time": [YEARS[0] - 1, YEARS[1]]}
        controls = {
            name: xr.DataArray(steps[..., i], times, ("draw", "time"), attrs={"interpolation": "step"})
            for i, name in enumerate(self.accounts)
        }
        first = self.model.system.value_names[0]
        copies = {first: np.full(len(shares), self.model.values[0])}
        return hj.simulate(self.model, copies, controls=controls, keep=["objective"], rtol=rtol)[
            "objective"
        ].values

    def search(self, start, scale):
        def with_slope(shares):
            steps = np.where(shares + STEP < self.upper, STEP, -STEP)
            values = self.dalys(np.vstack([shares, shares + np.diag(steps)])) / scale
            return values[0], (values[1:] - values[0]) / steps

        budget = {"type": "ineq", "fun": lambda x: 1 - x.sum(), "jac": lambda x: -np.ones_like(x)}
        bounds, options = np.transpose([self.lower, self.upper]), {"ftol": 1e-9, "maxiter": 100}
        return minimize(with_slope, start, jac=True, bounds=bounds, constraints=budget, options=options).x

    def best_of(self, n_starts):
        """Each search's DALYs, from random ways to spend what the floors leave."""
        splits = np.random.default_rng(0).dirichlet(np.ones(len(self.lower)), n_starts)
        starts = np.minimum(self.lower + splits * (1 - self.lower.sum()), self.upper)
        scale = self.dalys(starts[:1])[0] / 10
        with ThreadPoolExecutor(2) as pool:
            ends = np.array(list(pool.map(lambda start: self.search(start, scale), starts)))
        return self.dalys(ends[ends.sum(axis=1) <= 1 + 1e-8], rtol=1e-8)


def many_draws(model, draws):
    plan, took = timed(lambda: hj.plan(model, draws, years=YEARS, budget=f"{SHARE:.0%}", progress=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    uses = ", ".join(f"{count} {use}" for use, count in plan.draws["use"].value_counts().items())
    print(f"{plan}\n\n15 years over draws ({uses}): {took} with any compiling; peak memory {peak:.2f} GiB")


def one_draw(model, draw, n_starts):
    model = model.replace(**values_of(model, draw))
    options = {"years": YEARS, "period": 15, "budget": f"{SHARE:.0%}", "progress": False}
    funded = hj.plan(model, **options).model
    plan, took = timed(lambda: hj.plan(funded, **options))
    _, with_past = timed(lambda: hj.plan(model, **options))
    print(f"\n{len(funded.controls)} programmes, constant in time, on one draw, once compiled: {took}")
    print(f"the same, with the years before the plan solved and the programmes attached: {with_past}")

    peer = Peer(funded)
    values, took = timed(lambda: peer.best_of(n_starts))
    multiples = np.array([float(plan.policy[name][0]) for name in peer.accounts])
    shares = multiples / peer.per_share
    ours = peer.dalys(shares[None], rtol=1e-8)[0]
    print(
        f"SciPy's SLSQP from {n_starts} random starts, of which {len(values)} end within the budget: {took}"
    )
    print(
        f"discounted DALYs: the plan {ours:,.1f}; SciPy's best {values.min():,.1f}, worst {values.max():,.1f}"
    )
    print(
        f"the plan against SciPy's best: {ours / values.min() - 1:+.1e}, with {1 - shares.sum():.1e} unspent"
    )


def values_of(model, draw):
    cells = {name: value if value.ndim else float(value) for name, value in draw.items()}
    initial = {name: value for name, value in cells.items() if name.partition("[")[0] in model.initial}
    return {"initial": initial, "parameters": {name: cells[name] for name in cells.keys() - initial}}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", metavar="FOLDER", help="a fit of populations")
    parser.add_argument("--draws", type=int, default=500, help="of which a fifth are held out; 0 skips them")
    parser.add_argument("--starts", type=int, default=8, help="of SciPy's search")
    asked = parser.parse_args()
    model, count = hj.models.populations, max(asked.draws, 1)
    if asked.fit:
        fit = hj.open_fit(asked.fit)
        model, draws = fit.model, fit.thin(count)
    else:
        draws = hj.sample(model, count)
    if asked.draws:
        many_draws(model, draws)
    one_draw(model, draws.isel(draw=0, drop=True), asked.starts)


if __name__ == "__main__":
    main()
