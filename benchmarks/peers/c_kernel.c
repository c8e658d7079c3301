/* R0 of malaria_immunity, eight points at a time: fixed Runge-Kutta steps on tabulated coefficients, secant
   steps on ln rho against ln lambda from the averaged R0, and rho by repeated squaring. No error control. */
#include <math.h>
#include <stdlib.h>

enum { LANES = 8, N = 7, SQUARINGS = 7, MAX_ITERATIONS = 20 };
typedef double vec __attribute__((vector_size(LANES * sizeof(double))));
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#define INLINE static inline __attribute__((always_inline))

/* In the order of PARAMETERS in c_kernel.py. */
typedef struct {
    vec mu_h, d_h, alpha_n, alpha_m, alpha_v, beta, theta, eta_n, eta_m, eta_r, gamma_n, gamma_m, delta_n,
        delta_m, nu_n, nu_m, nu_v, mu_v, d_v, a, b, period;
} Params;
enum { PARAMS = sizeof(Params) / sizeof(vec) };

/* The coefficients at one of the 4 steps + 1 equally spaced times. */
typedef struct { vec s, d, bites, decay; } Node;
typedef struct { vec to_n, to_m, to_v, out_En, out_In, out_Em, out_Im, out_R; } Rates;

INLINE vec vlog(vec x) { EACH(l, LANES) x[l] = log(x[l]); return x; }
INLINE vec vexp(vec x) { EACH(l, LANES) x[l] = exp(x[l]); return x; }

INLINE vec orbit_step(vec z, vec h, vec births, const Node *at) {
    vec k1 = births * at[0].s - at[0].d * z;
    vec k2 = births * at[1].s - at[1].d * (z + h / 2 * k1);
    vec k3 = births * at[1].s - at[1].d * (z + h / 2 * k2);
    vec k4 = births * at[2].s - at[2].d * (z + h * k3);
    return z + h * (1. / 6) * (k1 + 2 * (k2 + k3) + k4);
}

/* The mosquitoes' equation is linear: its periodic solution is one from 0 plus a multiple of one without
   births. `bites` ends as s S_v at every second node. Returns its mean. */
static vec tabulate(const Params *p, int steps, const double *sines, const double *cosines, Node *nodes) {
    const int last = 4 * steps;
    vec sin_b, cos_b, zero = {0}, h = p->period / (2. * steps), mean = zero;
    EACH(l, LANES) sin_b[l] = sin(p->b[l]), cos_b[l] = cos(p->b[l]);
    for (int j = 0; j <= last; j++) {
        nodes[j].s = sines[j] * cos_b + cosines[j] * sin_b + p->a;
        nodes[j].d = p->d_v * (cosines[j] * cos_b - sines[j] * sin_b + p->a);
    }
    nodes[0].bites = zero, nodes[0].decay = zero + 1;
    for (int j = 0; j < last; j += 2) {
        nodes[j + 2].bites = orbit_step(nodes[j].bites, h, p->mu_v, nodes + j);
        nodes[j + 2].decay = orbit_step(nodes[j].decay, h, zero, nodes + j);
    }
    vec start = nodes[last].bites / (1 - nodes[last].decay);
    for (int j = 0; j <= last; j += 2) nodes[j].bites = nodes[j].s * (nodes[j].bites + start * nodes[j].decay);
    for (int j = 0; j < last; j += 2) mean += nodes[j].bites;
    return mean / (2. * steps);
}

INLINE void field(const Params *p, const Rates *r, const Node *at, const vec *x, vec *dx) {
    vec infectious_bites = at->s * x[6];
    dx[0] = r->to_n * infectious_bites - r->out_En * x[0];
    dx[1] = p->nu_n * x[0] - r->out_In * x[1];
    dx[2] = r->to_m * infectious_bites - r->out_Em * x[2];
    dx[3] = p->nu_m * x[2] - r->out_Im * x[3];
    dx[4] = p->gamma_n * x[1] + p->gamma_m * x[3] - r->out_R * x[4];
    dx[5] = r->to_v * at->bites * (p->eta_n * x[1] + p->eta_m * x[3] + p->eta_r * x[4]) - (p->nu_v + at->d) * x[5];
    dx[6] = p->nu_v * x[5] - at->d * x[6];
}

INLINE void step(const Params *p, const Rates *r, const Node *at, vec h, vec *x) {
    vec k[N], stage[N], sum[N], half = h / 2, sixth = h * (1. / 6);
    field(p, r, at, x, k);
    EACH(i, N) sum[i] = k[i], stage[i] = x[i] + half * k[i];
    field(p, r, at + 2, stage, k);
    EACH(i, N) sum[i] += 2 * k[i], stage[i] = x[i] + half * k[i];
    field(p, r, at + 2, stage, k);
    EACH(i, N) sum[i] += 2 * k[i], stage[i] = x[i] + h * k[i];
    field(p, r, at + 4, stage, k);
    EACH(i, N) x[i] += sixth * (sum[i] + k[i]);
}

static vec spectral_radius(vec W[N][N]) {
    vec power[N][N], square[N][N], zero = {0}, trace = zero, next_trace = zero;
    EACH(i, N) EACH(j, N) power[i][j] = W[i][j];
    for (int round = 0; round < SQUARINGS; round++) {
        vec size = zero;
        for (int i = 0; i < N; i++) EACH(j, N) {
            vec sum = zero;
            EACH(k, N) sum += power[i][k] * power[k][j];
            square[i][j] = sum;
        }
        EACH(i, N) size += square[i][i];
        size = 1 / size;
        EACH(i, N) EACH(j, N) power[i][j] = square[i][j] * size;
    }
    EACH(i, N) {
        trace += power[i][i];
        EACH(j, N) next_trace += power[i][j] * W[j][i];
    }
    return next_trace / trace;
}

static vec log_radius(const Params *p, Rates r, const Node *nodes, int steps, vec log_lambda) {
    vec columns[N][N] = {0}, weight = vexp(-log_lambda), h = p->period / (double)steps;
    r.to_n *= weight, r.to_m *= weight, r.to_v *= weight;
    EACH(i, N) columns[i][i] += 1;
    for (int j = 0; j < steps; j++)
        for (int column = 0; column < N; column++) step(p, &r, nodes + 4 * j, h, columns[column]);
    return vlog(spectral_radius(columns));
}

static vec log_averaged_r0(const Params *p, const Rates *r, vec mean_bites) {
    vec d = p->d_v * p->a;
    vec via_n = r->to_n * p->nu_n / (r->out_En * r->out_In) * (p->eta_n + p->eta_r * p->gamma_n / r->out_R);
    vec via_m = r->to_m * p->nu_m / (r->out_Em * r->out_Im) * (p->eta_m + p->eta_r * p->gamma_m / r->out_R);
    return vlog(p->a * (via_n + via_m) * r->to_v * mean_bites * p->nu_v / ((p->nu_v + d) * d)) / 2;
}

static vec solve(const Params *p, const Node *nodes, int steps, vec mean_bites) {
    Rates r = {p->alpha_n * p->theta, p->alpha_m * (1 - p->theta), p->alpha_v * p->d_h / p->mu_h,
               p->nu_n + p->d_h, p->gamma_n + p->d_h + p->delta_n, p->nu_m + p->d_h,
               p->gamma_m + p->d_h + p->delta_m, p->beta + p->d_h};
    vec x = log_averaged_r0(p, &r, mean_bites), value = log_radius(p, r, nodes, steps, x);
    vec generation = 1 / r.out_En + 1 / r.out_In + 1 / (p->nu_v + p->d_v * p->a) + 1 / (p->d_v * p->a);
    vec move = value * generation / (2 * p->period);
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        x += move;
        vec next = log_radius(p, r, nodes, steps, x), previous = move;
        move *= next / (value - next), value = next;
        int settled = 1;
        EACH(l, LANES) {
            if (fabs(previous[l]) < 1e-12) move[l] = 0;
            settled &= fabs(move[l] * previous[l]) < 1e-7; /* about the error that a secant step leaves */
        }
        if (settled) break;
    }
    return vexp(x + move);
}

/* Parameter k of point i is columns[k][i * strides[k]]. */
void r0(long count, int steps, const double *const *columns, const long *strides, double *result) {
    const int size = 4 * steps + 1;
    double sines[size], cosines[size];
    Node *nodes = aligned_alloc(sizeof(vec), size * sizeof(Node));
    for (int j = 0; j < size; j++) sines[j] = sin(M_PI * j / (2 * steps)), cosines[j] = cos(M_PI * j / (2 * steps));
    for (long first = 0; first < count; first += LANES) {
        union { Params named; vec all[PARAMS]; } p;
        for (int k = 0; k < PARAMS; k++)
            EACH(l, LANES) p.all[k][l] = columns[k][(first + l < count ? first + l : count - 1) * strides[k]];
        vec values = solve(&p.named, nodes, steps, tabulate(&p.named, steps, sines, cosines, nodes));
        for (int l = 0; l < LANES && first + l < count; l++) result[first + l] = values[l];
    }
    free(nodes);
}
