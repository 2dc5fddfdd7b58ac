/* The table of pointwise.h. */
#include "pointwise.h"
#include "vec.h"

#define VALUE (2 * WIDTH)
#define TILE (TILE_VECTORS >= 4 ? 3 : 2) /* 32 registers hold 3 x 3 complex sums, and 16 hold 2 x 2 */
#define DEPTH 56                         /* a panel this deep stays in the first cache */
#define GROWTH 4.0                       /* a diagonally dominant matrix never passes 1 */

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

/* c - a b; compilers fold the sign into the instruction. */
INLINE vec v_fnma(vec a, vec b, vec c) {
#if defined(__GNUC__)
    return v_fma(-a, b, c);
#else
    return v_fma(v_sub(v_zero(), a), b, c);
#endif
}

static void transpose(sf_ref c, double x, sf_ref a) {
    const ptrdiff_t rows = a->rows, cols = a->cols, lda = a->ld, ldc = c->ld;
    const vec factor = v_set(x);
    for (ptrdiff_t i = 0; i < rows; i += WIDTH) {
        for (ptrdiff_t j = 0; j < cols; j += WIDTH) {
            const double *from = a->p + i * lda + j;
            double *to = c->p + j * ldc + i;
            const int tall = (int)least(rows - i, WIDTH), wide = (int)least(cols - j, WIDTH);
            vec r[WIDTH];
            UNROLL for (int k = 0; k < WIDTH; k++) {
                r[k] = k < tall ? v_mul(factor, v_load_first(from + k * lda, wide)) : v_zero();
            }
            v_transpose(r);
            UNROLL for (int k = 0; k < WIDTH; k++) {
                if (k < wide) v_store_first(to + k * ldc, r[k], tall);
            }
        }
    }
}

static void spread(double *table, ptrdiff_t stride, const sf_spectrum *from) {
    const ptrdiff_t step = 2 * from->step;
    for (ptrdiff_t root = 0; root < from->count; root += WIDTH, table += stride) {
        const int lanes = (int)least(from->count - root, WIDTH);
        const double *x = from->p + 2 * from->first + root * step;
        if (lanes < WIDTH) memset(table, 0, (size_t)from->rows * VALUE * sizeof(double));
        for (double *z = table; z < table + from->rows * VALUE; z += VALUE, x += from->ld) {
            UNROLL for (int k = 0; k < lanes; k++) {
                z[k] = x[k * step];
                z[k + WIDTH] = x[k * step + 1];
            }
        }
    }
}

static void collect(const sf_spectrum *to, const double *table, ptrdiff_t stride) {
    const ptrdiff_t step = 2 * to->step;
    for (ptrdiff_t root = 0; root < to->count; root += WIDTH, table += stride) {
        const int lanes = (int)least(to->count - root, WIDTH);
        double *x = to->p + 2 * to->first + root * step;
        for (const double *z = table; z < table + to->rows * VALUE; z += VALUE, x += to->ld) {
            UNROLL for (int k = 0; k < lanes; k++) {
                x[k * step] = z[k];
                x[k * step + 1] = z[k + WIDTH];
            }
        }
    }
}

/* c = a b, or c += a b if `add`. Leading dimensions count doubles. */
typedef struct {
    double *c;
    const double *a, *b;
    ptrdiff_t ldc, lda, ldb;
    int add;
} product;

INLINE void tile(const int rows, const int cols, ptrdiff_t depth, const product *p, ptrdiff_t row) {
    const ptrdiff_t lda = p->lda, ldb = p->ldb, ldc = p->ldc;
    const double *a = p->a + row * lda, *b = p->b;
    double *c = p->c + row * ldc;
    vec re[TILE][TILE], im[TILE][TILE];
    UNROLL for (int i = 0; i < rows; i++) {
        UNROLL for (int j = 0; j < cols; j++) {
            re[i][j] = p->add ? v_load(c + i * ldc + j * VALUE) : v_zero();
            im[i][j] = p->add ? v_load(c + i * ldc + j * VALUE + WIDTH) : v_zero();
        }
    }
    for (ptrdiff_t k = 0; k < depth; k++, a += VALUE, b += ldb) {
        vec b_re[TILE], b_im[TILE];
        UNROLL for (int j = 0; j < cols; j++) {
            b_re[j] = v_load(b + j * VALUE);
            b_im[j] = v_load(b + j * VALUE + WIDTH);
        }
        UNROLL for (int i = 0; i < rows; i++) {
            const vec a_re = v_load(a + i * lda), a_im = v_load(a + i * lda + WIDTH);
            UNROLL for (int j = 0; j < cols; j++) {
                re[i][j] = v_fnma(a_im, b_im[j], v_fma(a_re, b_re[j], re[i][j]));
                im[i][j] = v_fma(a_im, b_re[j], v_fma(a_re, b_im[j], im[i][j]));
            }
        }
    }
    UNROLL for (int i = 0; i < rows; i++) {
        UNROLL for (int j = 0; j < cols; j++) {
            v_store(c + i * ldc + j * VALUE, re[i][j]);
            v_store(c + i * ldc + j * VALUE + WIDTH, im[i][j]);
        }
    }
}

INLINE void panel(const int cols, ptrdiff_t rows, ptrdiff_t depth, const product *p) {
    ptrdiff_t row = 0;
    for (; row + TILE <= rows; row += TILE) tile(TILE, cols, depth, p, row);
    if (TILE > 2 && rows - row == 2) tile(2, cols, depth, p, row);
    if (rows - row == 1) tile(1, cols, depth, p, row);
}

static void multiply(product whole, ptrdiff_t rows, ptrdiff_t depth, ptrdiff_t cols) {
    for (ptrdiff_t k = 0; k < depth; k += DEPTH) {
        const ptrdiff_t terms = least(depth - k, DEPTH);
        product p = whole;
        p.a += k * VALUE;
        p.b += k * p.ldb;
        p.add |= k > 0;
        ptrdiff_t left = cols;
        for (; left >= TILE; left -= TILE, p.b += TILE * VALUE, p.c += TILE * VALUE) {
            panel(TILE, rows, terms, &p);
        }
        if (TILE > 2 && left == 2) panel(2, rows, terms, &p);
        if (left == 1) panel(1, rows, terms, &p);
    }
}

/* Divide the rest of a row by 1 - its first value. The first `square` values belong to O. */
static unsigned divide_row(double *row, ptrdiff_t square, ptrdiff_t cols) {
    const vec one = v_set(1.0), x = v_sub(one, v_load(row)), y = v_load(row + WIDTH);
    const vec inverse = v_div(one, v_fma(x, x, v_mul(y, y)));
    const vec c = v_mul(x, inverse), s = v_mul(y, inverse), bound = v_set(GROWTH * GROWTH);
    unsigned safe = v_le(inverse, v_set(1e300));
    for (ptrdiff_t j = 1; j < cols; j++) {
        const vec a = v_load(row + j * VALUE), b = v_load(row + j * VALUE + WIDTH);
        const vec re = v_fnma(b, s, v_mul(a, c)), im = v_fma(a, s, v_mul(b, c));
        v_store(row + j * VALUE, re);
        v_store(row + j * VALUE + WIDTH, im);
        if (j < square) safe &= v_le(v_fma(re, re, v_mul(im, im)), bound);
    }
    return ALL_LANES & ~safe;
}

/* With a = [O B] of n rows and `cols` columns, B = (I - O)^-1 B, by halves. */
static unsigned eliminate(double *a, ptrdiff_t ld, ptrdiff_t n, ptrdiff_t square, ptrdiff_t cols) {
    if (n == 1) return divide_row(a, square, cols);
    const ptrdiff_t p = n > TILE ? (n + TILE) / (2 * TILE) * TILE : 1;
    double *right = a + p * VALUE, *below = a + p * ld, *corner = below + p * VALUE;
    unsigned unsafe = eliminate(a, ld, p, square, cols);
    multiply((product){corner, below, right, ld, ld, ld, 1}, n - p, p, cols - p);
    unsafe |= eliminate(corner, ld, n - p, square - p, cols - p);
    multiply((product){a + n * VALUE, right, below + n * VALUE, ld, ld, ld, 1}, p, n - p, cols - n);
    return unsafe;
}

static unsigned solve(const double *group, double *work, ptrdiff_t m) {
    const ptrdiff_t row = m * VALUE;
    for (ptrdiff_t i = 0; i < m; i++) {
        memcpy(work + 2 * i * row, group + i * row, (size_t)row * sizeof(double));
        memcpy(work + (2 * i + 1) * row, group + (m + i) * row, (size_t)row * sizeof(double));
    }
    return eliminate(work, 2 * row, m, m, 2 * m);
}

static void apply(double *group, const double *work, ptrdiff_t m) {
    const ptrdiff_t row = m * VALUE;
    for (double *c = group; c < group + 2 * m * row; c += m * row) {
        multiply((product){c, c + m * row, work + row, row, row, 2 * row, 0}, m, m, m);
    }
}

const sf_roots SF_NAME(sf_roots)[1] = {{WIDTH, transpose, spread, collect, solve, apply}};
