"""A model's equations for a batch of members, frozen in time. Here members are the first axis."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import next_generation
from hivjax.analysis.cases import run_tiles
from hivjax.analysis.linear import jacobian
from hivjax.analysis.links import parameters_in, rates, start_of
from hivjax.analysis.roles import Roles
from hivjax.analysis.shares import Wholes, find_wholes, rescaled
from hivjax.analysis.strains import Strain

NEGLIGIBLE = 1e-14  # of a state, against the largest


class Linearised(NamedTuple):
    """The equations of the active states near `y`, with a pull towards each conserved total's start."""

    y: np.ndarray
    residual: np.ndarray
    matrix: np.ndarray
    fastest: np.ndarray  # the largest rate at which a state is emptied
    error: np.ndarray  # the largest net change, as a share of all that flows through that state
    infections: np.ndarray  # the net change that the scaled infections make, before scaling
    fillable: np.ndarray
    pull: np.ndarray  # on each state, for each unit by which a conserved total has drifted

    def moved(self, step: np.ndarray) -> np.ndarray:
        """No state turns negative, and an empty group stays empty, where rounding would trip its guards."""
        return np.where(self.y + step <= 0, self.y / 10, self.y + step) * self.fillable


def _ends(roles: Roles, amounts: jax.Array) -> tuple[jax.Array, jax.Array]:
    return roles.inflow(amounts, roles.cells.states), roles.outflow(amounts, roles.cells.states)


def _linearise(
    roles: Roles,
    t: jax.Array,
    values: jax.Array,
    u: jax.Array,
    x: jax.Array,
    scaled: jax.Array,
    factor: jax.Array,
) -> dict[str, jax.Array]:
    """With the links that are marked in `scaled`, over (link, member), multiplied by `factor`."""
    p = parameters_in(roles.system, values)

    def ends(x: jax.Array, factor: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _ends(roles, rates(roles.system, t, x, u, p) * jnp.where(scaled > 0, factor, 1))

    (gains, losses), by_factor = jax.jvp(lambda factor: ends(x, factor), (factor,), (jnp.ones_like(factor),))
    return {
        "net": gains - losses,
        "gross": jnp.abs(gains) + jnp.abs(losses),
        "jacobian": jacobian(lambda x: jnp.subtract(*ends(x, factor)), x),
        "infections": jnp.subtract(*by_factor),
        "start": start_of(roles.system, values),
        **({"fillable": roles.fillable(x, rates(roles.system, t, x, u, p))} if roles.guarded else {}),
    }


def _one_sided(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, x: jax.Array
) -> dict[str, jax.Array]:
    p = parameters_in(roles.system, values)
    (gains, losses), linear = roles.slopes(functools.partial(_ends, roles), t, x, u, p, roles.cells.states)
    return {"jacobian": gains - losses, "linear": linear}


def _by_values(
    roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, x: jax.Array, change: jax.Array
) -> dict[str, jax.Array]:
    def net_and_start(values: jax.Array) -> dict[str, jax.Array]:
        amounts = rates(roles.system, t, x, u, parameters_in(roles.system, values))
        return {"net": jnp.subtract(*_ends(roles, amounts)), "start": start_of(roles.system, values)}

    return jax.jvp(net_and_start, (values,), (change,))[1]


class Field:
    """The equations of a batch of members, frozen in time, and the totals that they conserve."""

    def __init__(self, roles: Roles, t: np.ndarray, values: np.ndarray, u: np.ndarray) -> None:
        self.roles, self._inputs = roles, (t, values, u)
        self.active = ~roles.cells.mask(roles.idle)
        members, n = np.arange(len(t)), len(self.active)
        self._wholes: Wholes = []
        self.start = self._evaluate(members, np.ones((len(t), n)))["start"]
        self._wholes = find_wholes(roles, self.start, functools.partial(self.at, members))

        # A total is conserved if it changes nowhere. Trying points finds births that match deaths too.
        size = np.nan_to_num(self.start.max(axis=1, keepdims=True)).clip(min=1)
        directions = []
        for shares in np.random.default_rng(0).uniform(0.1, 1, (3, n)):
            net, gross, slopes = self.at(members, size * shares)
            columns = np.concatenate([slopes, net[..., None]], axis=2)[:, self.active]
            scale = np.concatenate([np.abs(slopes).max(axis=1), gross.max(axis=1, keepdims=True)], axis=1)
            with np.errstate(invalid="ignore", divide="ignore"):
                directions.append(np.nan_to_num(columns / scale[:, None], posinf=0, neginf=0))
        basis, strengths, _ = np.linalg.svd(np.concatenate(directions, axis=2), full_matrices=False)
        null = strengths < 1e-12
        self.n_conserved = null.sum(axis=1)
        self.conserved = (basis * null[:, None]) @ basis.transpose(0, 2, 1)  # a projector

    def with_values(self, members: np.ndarray, values: np.ndarray) -> "Field":
        """These members with other values, for `at`, `near` and `one_sided`. They keep the same totals."""
        other, (t, _, u) = copy.copy(self), self._inputs
        other._inputs = t[members], values, u[:, members]
        other.n_conserved, other.conserved = self.n_conserved[members], self.conserved[members]
        other._wholes = [each[members] for each in self._wholes]
        del other.start
        return other

    def at(self, members: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each state's net change, all that flows through it, and the Jacobian."""
        found = self._evaluate(members, x)
        return found["net"], found["gross"], found["jacobian"]

    def fillable(self, members: np.ndarray, x: np.ndarray) -> np.ndarray:
        """False for the states of a group that has nobody in it and no way in, if a guard could tell."""
        return self._evaluate(members, x)["fillable"] if self.roles.guarded else np.ones(x.shape, bool)

    def one_sided(self, members: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian as states rise, and whether it is a linearisation."""
        if self.roles.guarded:
            found = self._run(_one_sided, self.roles, members, x)
            found["jacobian"] = self._rescaled(members, x, np.zeros(x.shape), found["jacobian"])[1]
        else:
            found = {"jacobian": self.at(members, x)[2], "linear": np.True_}
        slopes = found["jacobian"][:, self.active][:, :, self.active]
        return slopes, found["linear"] & np.isfinite(slopes).all(axis=(1, 2))

    def first_cases(
        self, members: np.ndarray, x: np.ndarray, strain: Strain
    ) -> tuple[np.ndarray, np.ndarray]:
        """The strain's mix over the states as it invades `x`, and its number. Both are 1 if it has none."""
        found, mix = self._run(next_generation.invading, self.roles.of(strain), members, x), np.ones(x.shape)
        known = (found["fault"] == next_generation.FINE) & (found["value"] > 0)
        mix[np.ix_(known, self.roles.rows(strain.carriers))] = found["mix"][known]
        return mix, np.where(known, found["value"], 1)

    def near(
        self,
        members: np.ndarray,
        x: np.ndarray,
        scaled: tuple[str, ...] = (),
        factor: np.ndarray | None = None,
    ) -> Linearised:
        """What Newton's method needs, with the infection flows in `scaled` multiplied by `factor`."""
        found, active = self._evaluate(members, x, scaled, factor), self.active
        net, gross, y = found["net"][:, active], found["gross"][:, active], x[:, active]
        slopes = found["jacobian"] if active.all() else found["jacobian"][:, active][..., active]
        largest = y.max(axis=1, keepdims=True, initial=0)
        fastest = np.abs(np.diagonal(slopes, axis1=1, axis2=2)).max(axis=1, keepdims=True, initial=1e-300)
        emptied = (y <= NEGLIGIBLE * largest) & (net <= NEGLIGIBLE * largest * fastest)
        error = np.where(emptied | (net == 0), 0, np.abs(net) / gross).max(axis=1, initial=0)
        pull = np.zeros_like(y)
        if self.n_conserved.any():
            conserved = self.conserved[members]
            drift = (conserved @ (y - found["start"][:, active])[..., None])[..., 0]
            error = np.maximum(error, (np.abs(drift) / largest).max(axis=1))
            # The pull falls on the large states, or its rounding would swamp the equations of the small ones.
            pull = fastest * (y / largest + 1e-6)
            net, slopes = net - pull * drift, slopes - pull[..., None] * conserved
        fillable = found["fillable"][:, active] if self.roles.guarded else np.ones((len(y), 1), bool)
        # A group with no cases and none arriving keeps none, though a first case would spread.
        fillable = fillable & ((y > 0) | (gross > 0) | ~self.roles.mask(self.roles.carriers)[active, 0])
        return Linearised(y, net, slopes, fastest, error, found["infections"][:, active], fillable, pull)

    def by_values(
        self, members: np.ndarray, x: np.ndarray, change: np.ndarray, pull: np.ndarray
    ) -> np.ndarray:
        """The slope of `near`'s residual along a `change` of the values."""
        found = self._run(_by_values, self.roles, members, x, change)
        drift = (self.conserved[members] @ found["start"][:, self.active, None])[..., 0]
        return found["net"][:, self.active] + pull * drift

    def _evaluate(
        self,
        members: np.ndarray,
        x: np.ndarray,
        scaled: tuple[str, ...] = (),
        factor: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        marks = np.repeat(self.roles.mask(scaled, self.roles.cells.flows).T, len(x), axis=0)
        found = self._run(
            _linearise, self.roles, members, x, marks, np.ones(len(x)) if factor is None else factor
        )
        found["net"], found["jacobian"] = self._rescaled(members, x, found["net"], found["jacobian"])
        return found

    def _rescaled(self, members: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rescaled([each[members] for each in self._wholes], *arrays)

    def _run(
        self,
        kernel: Callable[..., dict[str, jax.Array]],
        roles: Roles,
        members: np.ndarray,
        *arrays: np.ndarray,
    ) -> dict[str, np.ndarray]:
        def inputs(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            return *(each[..., members[rows]] for each in self._inputs), *(each[rows].T for each in arrays)

        found = run_tiles(kernel, roles, len(members), inputs)
        return {name: np.moveaxis(array, -1, 0) for name, array in found.items()}


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Each member's solution, or NaN."""
    try:
        return np.linalg.solve(matrix, vector[..., None])[..., 0]
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(matrix)[0] == 0
        matrix = np.where(singular[:, None, None], np.eye(vector.shape[1]), matrix)
        return np.where(singular[:, None], np.nan, np.linalg.solve(matrix, vector[..., None])[..., 0])
