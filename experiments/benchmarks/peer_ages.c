/* The age model by Tsit5, with error control and interpolated outputs, hand-vectorised over draws.
   AGES is given to the compiler, and the method's coefficients are arguments. */
#include <math.h>
#include <string.h>

#include "lanes.h"
#define N (6 * AGES)
#define ROWS 8 /* of the mixing matrix at once, so that the sums do not wait for each other */
#define PADDED ((AGES + ROWS - 1) / ROWS * ROWS)

/* mixing: (partner, PADDED ages). x and k: (age, 6). */
static void field(const vec *restrict x, const vec *restrict p, const double *restrict mixing, vec *restrict k) {
    vec share[AGES], force[PADDED], younger[6] = {p[0]}, leaving = p[6] + 0.2;
    for (int a = 0; a < AGES; a++) {
        const vec *y = x + 6 * a;
        share[a] = p[1] * (5 * y[1] + y[2] + 2 * y[3] + y[5]) / (y[0] + y[1] + y[2] + y[3] + y[4] + y[5]);
    }
    for (int a = 0; a < PADDED; a += ROWS) {
        vec sums[ROWS] = {0};
        for (int b = 0; b < AGES; b++) EACH(i, ROWS) sums[i] += mixing[b * PADDED + a + i] * share[b];
        EACH(i, ROWS) force[a + i] = sums[i];
    }
    for (int a = 0; a < AGES; a++) {
        const vec *y = x + 6 * a;
        vec infection = force[a] * y[0], settling = p[2] * y[1], lapsing = p[5] * y[4];
        vec change[6] = {
            -infection,
            infection - settling,
            settling - (p[3] + p[4]) * y[2],
            p[3] * y[2] - (2 * p[4] + p[7]) * y[3],
            p[4] * (y[2] + 2 * y[3] + y[5]) - lapsing,
            lapsing - p[4] * y[5],
        };
        EACH(i, 6) k[6 * a + i] = change[i] + younger[i] - leaving * y[i], younger[i] = 0.2 * y[i];
    }
}

/* start: (N), parameters: (group, 8), paths: (group, 41, N). tableau: (8, 7), the six stages' weights, the
   error's, and the interpolant's of the fourth power. */
void solve(const double *start, const vec *parameters, const double *mixing, const double (*tableau)[7],
           vec *paths, long groups, double rtol) {
#pragma omp parallel for schedule(dynamic)
    for (long g = 0; g < groups; g++) {
        vec x[N], y[N], k[7][N], *path = paths + g * 41 * N;
        const vec *p = parameters + 8 * g;
        for (int i = 0; i < N; i++) path[i] = x[i] = start[i] + (vec){0};
        field(x, p, mixing, k[0]);
        double t = 0, h = 0.05;
        for (int year = 1; year <= 40;) {
            EACH(s, 6) {
                for (int i = 0; i < N; i++) {
                    vec sum = tableau[s][0] * k[0][i];
                    EACH(j, s) sum += tableau[s][j + 1] * k[j + 1][i];
                    y[i] = x[i] + h * sum;
                }
                field(y, p, mixing, k[s + 1]);
            }
            vec largest = {0};
            for (int i = 0; i < N; i++) {
                vec sum = {0};
                EACH(j, 7) sum += tableau[6][j] * k[j][i];
                sum = sum * sum / (y[i] * y[i]);
                EACH(lane, LANES) largest[lane] = sum[lane] > largest[lane] ? sum[lane] : largest[lane];
            }
            double error = 0;
            EACH(lane, LANES) error = fmax(error, h * sqrt(largest[lane]) / rtol);
            for (; error <= 1 && year <= 40 && year <= t + h; year++) {
                double a = (year - t) / h, b = 1 - a;
                for (int i = 0; i < N; i++) {
                    vec bulge = {0};
                    EACH(j, 7) bulge += tableau[7][j] * k[j][i];
                    path[year * N + i] = x[i] + a * a * (3 - 2 * a) * (y[i] - x[i]) +
                                         h * a * b * (b * k[0][i] - a * k[6][i] + a * b * bulge);
                }
            }
            if (error <= 1) t += h, memcpy(x, y, sizeof x), memcpy(k[0], k[6], sizeof x);
            h *= fmin(5, fmax(0.1, 0.9 * pow(error, -0.2)));
        }
    }
}
