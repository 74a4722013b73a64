"""The search for endemic equilibria, from many starts at once. Here members are the first axis."""

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis.cases import run_tiles
from hivjax.analysis.linear import jacobian
from hivjax.analysis.roles import Roles, rates

_PREVALENCES = (1e-5, 1e-3, 0.02, 0.1, 0.3, 0.6, 0.95)
_MOST_STEPS = 80
_TOLERANCE = 1e-11  # of a state's net change, against all that flows through it
_NEGLIGIBLE = 1e-14  # of a state, against the largest
_SAME = 1e-5


def _linearise(roles: Roles, t: jax.Array, values: jax.Array, u: jax.Array, x: jax.Array) -> dict:
    system = roles.system
    p, x0 = jax.vmap(system.start)(tuple(values))

    def ends(x: jax.Array) -> list[jax.Array]:
        amounts = rates(system, t, x, u, p)
        return [roles.sums(amounts, end, system.states) for end in ("target", "source")]

    gains, losses = ends(x)
    return {
        "net": gains - losses,
        "gross": jnp.abs(gains) + jnp.abs(losses),
        "jacobian": jacobian(lambda x: jnp.subtract(*ends(x)), x),
        "start": jnp.stack(x0),
    }


class Field:
    """The equations of a batch of members, frozen in time, and the totals that they conserve."""

    def __init__(self, roles: Roles, t: np.ndarray, values: np.ndarray, u: np.ndarray) -> None:
        self.roles, self._inputs = roles, (t, values, u)
        self.active = ~roles.mask(roles.idle)[:, 0]
        members, n = np.arange(len(t)), len(self.active)
        self.start = self._run(members, np.ones((len(t), n)))["start"]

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

    def at(self, members: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each state's net change, all that flows through it, and the Jacobian."""
        found = self._run(members, x)
        return found["net"], found["gross"], found["jacobian"]

    def _run(self, members: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        def inputs(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            return *(each[..., members[rows]] for each in self._inputs), x[rows].T

        found = run_tiles(_linearise, self.roles, len(members), inputs)
        return {name: np.moveaxis(array, -1, 0) for name, array in found.items()}


def find_endemic(field: Field, disease_free: np.ndarray) -> np.ndarray:
    """The distinct endemic equilibria found, over (member, equilibrium, state), most infected first."""
    roles = field.roles
    starts = _starts(field, np.where(np.isfinite(disease_free), disease_free, field.start))
    members = np.repeat(np.arange(len(starts)), starts.shape[1])
    with np.errstate(all="ignore"):  # a start that goes astray is dropped
        searches = [_search(field, members, starts.reshape(len(members), -1), follow) for follow in (1, 0)]
    points = np.concatenate([each.reshape(starts.shape) for each in searches], axis=1)
    infected = points[..., roles.mask(roles.infected)[:, 0] & field.active].sum(axis=2)
    points = np.take_along_axis(points, np.argsort(-infected, axis=1)[..., None], axis=1)
    distinct = []
    while (left := np.isfinite(points[..., 0])).any():
        best = points[np.arange(len(points)), left.argmax(axis=1)]
        slack = _SAME * best[:, None] + 1e-9 * best.max(axis=1)[:, None, None]
        points[(np.abs(points - best[:, None]) <= slack)[..., field.active].all(axis=2)] = np.nan
        distinct.append(best)
    return np.stack(distinct, axis=1) if distinct else points[:, :0]


def _starts(field: Field, healthy: np.ndarray) -> np.ndarray:
    """The model's own start, a range of prevalences, and each strain or group infected alone."""
    roles = field.roles
    infected = roles.mask(roles.infected)[:, 0] & field.active
    people = roles.mask(roles.people)[:, 0] & field.active
    size = healthy[:, people].sum(axis=1, keepdims=True)
    mixes = [(level, infected) for level in _PREVALENCES]
    if len(roles.targets) > 1:
        mixes += [(0.1, roles.mask([target])[:, 0]) for target in roles.targets[:8]]
    starts = [
        np.where(people, (1 - level) * healthy, healthy) + level * size * where / max(where.sum(), 1)
        for level, where in mixes
    ]
    return np.stack([field.start, *starts], axis=1)


def _search(field: Field, members: np.ndarray, x: np.ndarray, follow: int) -> np.ndarray:
    """Iterate each start to an equilibrium, or to NaN.

    Newton's method finds unstable equilibria as well as stable ones, but only from nearby. To `follow` the
    model first, in implicit Euler steps that grow into Newton's, reaches a stable one from afar. Dividing
    the infected states' equations by their sum keeps both away from the disease-free state.
    """
    roles, active = field.roles, field.active
    infected = roles.mask(roles.carriers)[active, 0]
    entry = roles.mask(roles.targets)[active, 0]
    x, result = x.copy(), np.full(x.shape, np.nan)
    rows, eye = np.arange(len(x)), np.eye(active.sum())
    for count in range(_MOST_STEPS):
        net, gross, slopes = field.at(members[rows], x[rows])
        net, gross, slopes, y = (
            net[:, active],
            gross[:, active],
            slopes[:, active][..., active],
            x[rows][:, active],
        )
        conserved, largest = field.conserved[members[rows]], y.max(axis=1, keepdims=True, initial=0)
        drift = _times(conserved, y - field.start[members[rows]][:, active])
        fastest = np.abs(slopes[:, eye > 0]).max(axis=1, keepdims=True, initial=1e-300)
        negligible = _NEGLIGIBLE * largest
        steady = (np.abs(net) <= _TOLERANCE * gross) | ((y <= negligible) & (net <= negligible * fastest))
        done = steady.all(axis=1) & (np.abs(drift) <= _TOLERANCE * largest).all(axis=1)
        alive = (y[:, entry].sum(axis=1) > 1e-11 * largest[:, 0]) & np.isfinite(slopes).all(axis=(1, 2))
        result[rows[done & alive]] = np.where(x[rows] <= negligible, 0, x[rows])[done & alive]

        residual = net - fastest * drift
        matrix = slopes - fastest[..., None] * conserved
        deflation = residual * infected / y[:, infected].sum(axis=1, keepdims=True)
        matrix -= deflation[..., None] * infected
        # Even Newton's steps are shortened a trace, so that no matrix is exactly singular.
        matrix -= eye * fastest[..., None] * max(follow * 0.6**count, 1e-14)
        going = alive & ~done & np.isfinite(matrix).all(axis=(1, 2))
        going[going] = np.linalg.slogdet(matrix[going])[0] != 0
        rows, y = rows[going], y[going]
        if not len(rows):
            break
        step = np.linalg.solve(matrix[going], -residual[going, :, None])[..., 0]
        x[np.ix_(rows, active)] = np.where(y + step > 0, y + step, y / 10)
    return result


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]
