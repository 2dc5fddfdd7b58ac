/* Block arithmetic, behind one table with two back ends.
 *
 * An entry of a matrix is `width` adjacent doubles. In the dense back end the width is 1. In the
 * lanes back end it is that of a vector register, and each lane belongs to another model; no
 * operation lets one lane affect another. A set of lanes is one bit for each.
 * What each operation computes is stated beside its wrapper, in _kernels/blocks.pxd. */
#ifndef SF_BLOCKS_H
#define SF_BLOCKS_H

#include <stddef.h>

#define SF_MAX_WIDTH 8

/* Row-major; `ld` counts the doubles from one row to the next. */
typedef struct {
    double *p;
    ptrdiff_t ld;
    ptrdiff_t rows, cols;
} sf_mat;

enum { SF_SET, SF_ADD, SF_SUBTRACT, SF_MULTIPLY, SF_DIVIDE, SF_MAXIMUM };

/* Where the same matrix of each lane lies in a caller's array; the steps are in bytes. */
typedef struct {
    char *start[SF_MAX_WIDTH];
    ptrdiff_t row_step, col_step;
    int single; /* float, not double */
} sf_place;

typedef const sf_mat *sf_ref;

typedef struct {
    int width;
    void (*multiply)(sf_ref c, sf_ref a, sf_ref b, int mode);
    unsigned (*invert)(sf_ref a, sf_ref sums, sf_ref traps, double *scratch);
    void (*entrywise)(sf_ref c, sf_ref a, sf_ref b, int operation);
    void (*combine)(sf_ref c, double x, sf_ref a, double y, sf_ref b);
    void (*fill)(sf_ref c, double value);
    void (*copy)(sf_ref c, sf_ref a, unsigned lanes);
    void (*row_sums)(sf_ref c, sf_ref a, int mode);
    unsigned (*accumulate)(sf_ref c, sf_ref a, double tol, unsigned lanes);
    void (*largest)(sf_ref a, double *result);
    unsigned (*nonnegative)(sf_ref a);
    int (*support)(sf_ref a, int of_columns, int *index);
    void (*transpose)(sf_ref c, sf_ref a);
    void (*gather)(sf_ref c, sf_ref a, const int *rows, const int *cols);
    void (*scatter)(sf_ref c, sf_ref a, const int *rows, const int *cols);
    void (*pack)(sf_ref c, const sf_place *place);
    void (*unpack)(sf_ref a, const sf_place *place);
} sf_ops;

/* Each holds the dense back end, then the lanes. */
extern const sf_ops sf_ops_portable[2], sf_ops_avx2[2], sf_ops_avx512[2];

/* c = x a b + y c through BLAS, for products too large for the tiles. Set at import. */
extern void (*sf_blas_multiply)(sf_ref c, double x, sf_ref a, sf_ref b, double y);

#endif
