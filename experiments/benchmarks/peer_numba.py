"""`media_treatment` by RK4 in Numba, in parallel, on scalars so that nothing is allocated."""

import numba
import numpy as np


@numba.njit(inline="always", fastmath=True)
def field(x: tuple, p: np.ndarray) -> tuple:
    s_u, s_a, i_u, i_a, treated, media = x
    infection = p[1] * s_u * i_u
    aware_s, aware_i = p[2] * s_u * media - p[5] * s_a, p[3] * i_u * media - p[6] * i_a
    return (
        p[0] - infection - aware_s - p[7] * s_u,
        aware_s - p[7] * s_a,
        infection - aware_i - (p[7] + p[8]) * i_u,
        aware_i - (p[4] + p[7] + p[8]) * i_a,
        p[4] * i_a - (p[7] + p[9]) * treated,
        p[10] * i_u - p[11] * media,
    )


@numba.njit(inline="always", fastmath=True)
def moved(x: tuple, h: float, k: tuple) -> tuple:
    return (
        x[0] + h * k[0],
        x[1] + h * k[1],
        x[2] + h * k[2],
        x[3] + h * k[3],
        x[4] + h * k[4],
        x[5] + h * k[5],
    )


@numba.njit(parallel=True, fastmath=True)
def solve(starts: np.ndarray, parameters: np.ndarray, steps_a_year: int) -> np.ndarray:
    paths, h = np.empty((len(starts), 41, 6)), 1 / steps_a_year
    for draw in numba.prange(len(starts)):
        p, s = parameters[draw], starts[draw]
        x = s[0], s[1], s[2], s[3], s[4], s[5]
        for year in range(41):
            for state in range(6):
                paths[draw, year, state] = x[state]
            for _ in range(steps_a_year if year < 40 else 0):
                k1 = field(x, p)
                k2 = field(moved(x, h / 2, k1), p)
                k3 = field(moved(x, h / 2, k2), p)
                k4 = field(moved(x, h, k3), p)
                x = moved(moved(moved(moved(x, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)
    return paths
