"""Kværnø's implicit fifth-order method, from diffrax, for members that are too stiff for the others."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from hivjax.solvers.runge_kutta import Stages, Step, Y, scaled_by

_MARGIN = 10  # on its error estimate, and on the accuracy of its Newton iterations


class Kvaerno5(eqx.Module):
    rtol: jax.Array
    floor: jax.Array
    error_order: ClassVar[int] = 4
    evaluations: ClassVar[int] = 7
    interpolates: ClassVar[bool] = False

    def step(self, stages: Stages[Y], y0: Y, slope: Y | None = None) -> Step[Y]:
        import diffrax  # it takes a second to import
        import optimistix

        rtol = self.rtol / _MARGIN
        newton = diffrax.VeryChord(rtol, rtol * jnp.min(self.floor), norm=optimistix.max_norm)  # type: ignore
        solver = diffrax.Kvaerno5(root_finder=newton, scan_kind="lax")
        y, structure = jax.tree.flatten(y0)  # diffrax takes no tree with an empty branch
        term = diffrax.ODETerm(
            lambda c, y, _: scaled_by(stages.h, jax.tree.leaves(stages.slope(c, structure.unflatten(y))))
        )
        ends = jnp.zeros_like(rtol), jnp.ones_like(rtol)
        y1, error, _, _, result = solver.step(term, *ends, y, None, solver.init(term, *ends, y, None), True)
        margin = jnp.where(result == diffrax.RESULTS.successful, _MARGIN, jnp.nan).astype(rtol.dtype)
        return Step(structure.unflatten(y1), structure.unflatten(scaled_by(margin, error)))
