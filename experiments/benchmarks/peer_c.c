/* media_treatment by RK4, hand-vectorised over draws. */
#include "lanes.h"

static inline __attribute__((always_inline)) void field(const vec *x, const vec *p, vec *k) {
    vec infection = p[1] * x[0] * x[2];
    vec aware_s = p[2] * x[0] * x[5] - p[5] * x[1], aware_i = p[3] * x[2] * x[5] - p[6] * x[3];
    k[0] = p[0] - infection - aware_s - p[7] * x[0];
    k[1] = aware_s - p[7] * x[1];
    k[2] = infection - aware_i - (p[7] + p[8]) * x[2];
    k[3] = aware_i - (p[4] + p[7] + p[8]) * x[3];
    k[4] = p[4] * x[3] - (p[7] + p[9]) * x[4];
    k[5] = p[10] * x[2] - p[11] * x[5];
}

/* starts: (group, 6), parameters: (group, 12), paths: (group, 41, 6), each of LANES draws. */
void solve(const vec *starts, const vec *parameters, vec *paths, long groups, long steps_a_year) {
    const double h = 1.0 / steps_a_year;
#pragma omp parallel for schedule(dynamic, 64)
    for (long g = 0; g < groups; g++) {
        vec x[6], p[12], k[6], at[6], next[6];
        EACH(i, 6) paths[g * 41 * 6 + i] = x[i] = starts[g * 6 + i];
        EACH(i, 12) p[i] = parameters[g * 12 + i];
        for (long year = 1; year <= 40; year++) {
            for (long step = 0; step < steps_a_year; step++) {
                field(x, p, k);
                EACH(i, 6) next[i] = x[i] + h / 6 * k[i], at[i] = x[i] + h / 2 * k[i];
                field(at, p, k);
                EACH(i, 6) next[i] += h / 3 * k[i], at[i] = x[i] + h / 2 * k[i];
                field(at, p, k);
                EACH(i, 6) next[i] += h / 3 * k[i], at[i] = x[i] + h * k[i];
                field(at, p, k);
                EACH(i, 6) x[i] = next[i] + h / 6 * k[i];
            }
            EACH(i, 6) paths[(g * 41 + year) * 6 + i] = x[i];
        }
    }
}
