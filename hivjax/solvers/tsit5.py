"""Tsitouras's fifth-order method, with its fourth-order error estimate and interpolant.

The coefficients are those of diffrax's `Tsit5`, to which a test holds them.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import jax

from hivjax.solvers.runge_kutta import Stages, Step, Y, hermite, scaled, scaled_by, weighted_sum


class _Row(NamedTuple):
    """Of the Butcher tableau."""

    stage: int
    c: float
    a: tuple[float, ...]


_TABLEAU = (
    _Row(1, 0.161, (0.161, 0.0, 0.0, 0.0, 0.0, 0.0)),
    _Row(2, 0.327, (-0.008480655492356989, 0.335480655492357, 0.0, 0.0, 0.0, 0.0)),
    _Row(3, 0.9, (2.8971530571054935, -6.359448489975075, 4.3622954328695815, 0.0, 0.0, 0.0)),
    _Row(
        4,
        0.9800255409045097,
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525, 0.0, 0.0),
    ),
    _Row(
        5,
        1.0,
        (
            5.86145544294642,
            -12.92096931784711,
            8.159367898576159,
            -0.071584973281401,
            -0.028269050394068383,
            0.0,
        ),
    ),
    _Row(
        6,
        1.0,
        (
            0.09646076681806523,
            0.01,
            0.4798896504144996,
            1.379008574103742,
            -3.290069515436081,
            2.324710524099774,
        ),
    ),
)
_ERROR = (
    0.0017800110522257773,
    0.0008164344596567463,
    -0.007880878010261994,
    0.1447110071732629,
    -0.5823571654525552,
    0.45808210592918686,
    -0.015151515151515152,
)
_BULGE = (
    -1.0530884977290216,
    0.1017,
    2.490627285651252793,
    -16.54810288924490272,
    47.37952196281928122,
    -34.87065786149660974,
    2.5,
)  # each slope's weight in θ⁴
_MARGIN = 4.0  # on the error estimate, so that an `rtol` gives about the same error by either method


@dataclass(frozen=True)
class Tsit5:
    """Its last stage is the next step's first."""

    error_order: ClassVar[int] = 5
    evaluations: ClassVar[int] = 6
    interpolates: ClassVar[bool] = True

    def step(self, stages: Stages[Y], y0: Y, slope: Y | None = None) -> Step[Y]:
        h, loop = stages.h, stages.loop

        def stage(carry: tuple[Y, Any], row: _Row) -> tuple[tuple[Y, Any], None]:
            y = weighted_sum([1, *scaled(h, row.a)], [y0, *loop.entries(carry[1], 7)[:6]])
            return (y, loop.put(carry[1], row.stage, stages.slope(row.c, y))), None

        y1, slopes = loop.scan(stage, (y0, loop.room(slope, 7)), _TABLEAU)[0]
        k = loop.entries(slopes, 7)
        return Step(
            y1, weighted_sum(scaled(_MARGIN * h, _ERROR), k), k[6], weighted_sum(scaled(h, _BULGE), k)
        )


def interpolate(before: Step[Y], after: Step[Y], h: jax.Array, theta: jax.Array) -> Y:
    """A fraction `theta` along a step: Hermite's cubic, and a bulge that is flat at both ends."""
    cubic: Any = hermite(before.y, after.y, scaled_by(h, before.slope), scaled_by(h, after.slope), theta)
    return weighted_sum([1, (theta * (1 - theta)) ** 2], [cubic, cast(Y, after.bulge)])
