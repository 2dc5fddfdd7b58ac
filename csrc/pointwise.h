/* Complex matrix arithmetic at many roots of unity at once, one root to a lane.
 *
 * A value is `width` real parts followed by `width` imaginary parts. A group holds three m x m
 * matrices of values, O, E and H, for `width` roots. A table is a run of groups. */
#ifndef SF_POINTWISE_H
#define SF_POINTWISE_H

#include "blocks.h"
#include "cpu.h"

/* Columns first, first + step, ... of a row-major array of complex numbers. */
typedef struct {
    double *p;
    ptrdiff_t ld; /* doubles from one row to the next */
    ptrdiff_t rows, first, step, count;
} sf_spectrum;

typedef struct {
    int width;
    /* c = x a' for real matrices. */
    void (*transpose)(sf_ref c, double x, sf_ref a);
    /* Row i of the spectrum becomes value i of every group, where groups are `stride` doubles
     * apart. Spare lanes get zeros. `collect` is the way back. */
    void (*spread)(double *table, ptrdiff_t stride, const sf_spectrum *from);
    void (*collect)(const sf_spectrum *to, const double *table, ptrdiff_t stride);
    /* X = (I - O)^-1 E without pivoting, as the right half of the m x 2m values of `work`.
     * Returns the lanes in which a pivot was too small for its row. */
    unsigned (*solve)(const double *group, double *work, ptrdiff_t m);
    /* E X takes the place of O, and H X the place of E. */
    void (*apply)(double *group, const double *work, ptrdiff_t m);
} sf_roots;

extern const sf_roots sf_roots_portable[1], sf_roots_avx2[1], sf_roots_avx512[1];
#define sf_roots_for(isa) SF_DISPATCH(sf_roots, isa)

#endif
