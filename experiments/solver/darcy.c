/* Steady flow through a square of porous rock, by finite volumes and conjugate gradients.
 *
 * Usage: darcy INPUT OUTPUT
 * INPUT holds n, and then the permeabilities of n by n cells, row by row. The pressure is 1 on the
 * left side and 0 on the right, and the other two sides are sealed. OUTPUT gets the flow through
 * the square, which is its effective permeability, and the number of iterations.
 */
#include <stdio.h>
#include <stdlib.h>

#define TOLERANCE 1e-10
#define LARGE 128 /* On a smaller grid, threads would mostly wait for each other. */

static int n;
static double *k, *row_sums;

static double between(int a, int b) { return 2 * k[a] * k[b] / (k[a] + k[b]); }

/* The net flow out of each cell, with both sides at pressure 0. */
static void outflow(const double *p, double *out) {
#pragma omp parallel for if (n >= LARGE)
    for (int i = 0; i < n; i++)
        for (int j = 0, c = i * n; j < n; j++, c++) {
            double flow = j > 0 ? between(c, c - 1) * (p[c] - p[c - 1]) : 2 * k[c] * p[c];
            flow += j < n - 1 ? between(c, c + 1) * (p[c] - p[c + 1]) : 2 * k[c] * p[c];
            if (i > 0) flow += between(c, c - n) * (p[c] - p[c - n]);
            if (i < n - 1) flow += between(c, c + n) * (p[c] - p[c + n]);
            out[c] = flow;
        }
}

/* Rows are added in a fixed order, so that any number of threads gives the same bits. */
static double dot(const double *a, const double *b) {
#pragma omp parallel for if (n >= LARGE)
    for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int c = i * n; c < (i + 1) * n; c++) sum += a[c] * b[c];
        row_sums[i] = sum;
    }
    double total = 0;
    for (int i = 0; i < n; i++) total += row_sums[i];
    return total;
}

static void fail(const char *reason) {
    fprintf(stderr, "darcy: %s\n", reason);
    exit(1);
}

static double *zeros(int count) {
    double *values = calloc(count, sizeof(double));
    if (!values) fail("out of memory");
    return values;
}

int main(int argc, char **argv) {
    FILE *input = argc == 3 ? fopen(argv[1], "r") : NULL;
    if (!input || fscanf(input, "%d", &n) != 1 || n < 1 || n > 10000) fail("cannot read the input");
    int cells = n * n, iterations = 0;
    k = zeros(cells), row_sums = zeros(n);
    for (int c = 0; c < cells; c++)
        if (fscanf(input, "%lf", &k[c]) != 1 || !(k[c] > 0)) fail("a permeability is not above 0");

    double *p = zeros(cells), *residual = zeros(cells), *step = zeros(cells), *effect = zeros(cells);
    for (int c = 0; c < cells; c += n) step[c] = residual[c] = 2 * k[c];
    double size = dot(residual, residual), goal = TOLERANCE * TOLERANCE * size;
    while (size > goal) {
        if (++iterations > 20 * cells) fail("no convergence");
        outflow(step, effect);
        double length = size / dot(step, effect), before = size;
        for (int c = 0; c < cells; c++) p[c] += length * step[c], residual[c] -= length * effect[c];
        size = dot(residual, residual);
        for (int c = 0; c < cells; c++) step[c] = residual[c] + size / before * step[c];
    }

    double flow = 0;
    for (int c = n - 1; c < cells; c += n) flow += 2 * k[c] * p[c];
    FILE *output = fopen(argv[2], "w");
    if (!output || fprintf(output, "%.17g %d\n", flow, iterations) < 0 || fclose(output))
        fail("cannot write the output");
    return 0;
}
