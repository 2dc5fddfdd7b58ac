/* Matrix products in register tiles. Included by runtime.simd.c for each back end.
 * An entry of the product is always summed in the order of k, so skipping zero terms, as a lane's
 * neighbours may or may not allow, never changes a bit of it. */

/* Four rows (or fewer) by `vectors` vectors; the last vector holds `last` doubles. */
INLINE void OP(tile)(const int rows, const int vectors, const int last, ptrdiff_t depth,
                     const double *a, ptrdiff_t lda, const double *b, ptrdiff_t ldb, double *c,
                     ptrdiff_t ldc, int mode) {
    vec sum[4][TILE_VECTORS];
    UNROLL for (int i = 0; i < rows; i++) {
        UNROLL for (int j = 0; j < vectors; j++) sum[i][j] = v_zero();
    }
    for (ptrdiff_t k = 0; k < depth; k++, a += ENTRY, b += ldb) {
        vec row[TILE_VECTORS];
        UNROLL for (int j = 0; j < vectors; j++) {
            row[j] = get(b + j * WIDTH, j + 1 < vectors ? WIDTH : last);
        }
        UNROLL for (int i = 0; i < rows; i++) {
            const vec factor = SPREAD(a + i * lda);
            UNROLL for (int j = 0; j < vectors; j++) sum[i][j] = v_fma(factor, row[j], sum[i][j]);
        }
    }
    if (mode != SF_SET) {
        const vec sign = v_set(mode == SF_ADD ? 1.0 : -1.0);
        UNROLL for (int i = 0; i < rows; i++) {
            UNROLL for (int j = 0; j < vectors; j++) {
                const vec old = get(c + i * ldc + j * WIDTH, j + 1 < vectors ? WIDTH : last);
                sum[i][j] = v_fma(sign, sum[i][j], old);
            }
        }
    }
    UNROLL for (int i = 0; i < rows; i++) {
        UNROLL for (int j = 0; j < vectors; j++) {
            put(c + i * ldc + j * WIDTH, sum[i][j], j + 1 < vectors ? WIDTH : last);
        }
    }
}

/* All rows of the columns that start `offset` doubles in, so that this part of b stays cached. */
INLINE void OP(panel)(const int vectors, const int last, sf_ref c, sf_ref a, sf_ref b,
                      ptrdiff_t offset, int mode) {
    const ptrdiff_t depth = a->cols, lda = a->ld, ldb = b->ld, ldc = c->ld;
    const double *x = a->p, *y = b->p + offset;
    double *z = c->p + offset;
    ptrdiff_t rows = c->rows;
    for (; rows >= 4; rows -= 4, x += 4 * lda, z += 4 * ldc) {
        OP(tile)(4, vectors, last, depth, x, lda, y, ldb, z, ldc, mode);
    }
    if (rows == 3) OP(tile)(3, vectors, last, depth, x, lda, y, ldb, z, ldc, mode);
    if (rows == 2) OP(tile)(2, vectors, last, depth, x, lda, y, ldb, z, ldc, mode);
    if (rows == 1) OP(tile)(1, vectors, last, depth, x, lda, y, ldb, z, ldc, mode);
}

#define PANEL(vectors)                                                                        \
    static void OP(panel##vectors)(sf_ref c, sf_ref a, sf_ref b, ptrdiff_t offset, int last, \
                                   int mode) {                                                \
        if (LANES || last == WIDTH) {                                                         \
            OP(panel)(vectors, WIDTH, c, a, b, offset, mode);                                 \
        } else {                                                                              \
            OP(panel)(vectors, last, c, a, b, offset, mode);                                  \
        }                                                                                     \
    }
PANEL(1)
PANEL(2)
#if TILE_VECTORS >= 3
PANEL(3)
#endif
#if TILE_VECTORS >= 4
PANEL(4)
#endif
#undef PANEL

static void (*const OP(panels)[])(sf_ref, sf_ref, sf_ref, ptrdiff_t, int, int) = {
    OP(panel1), OP(panel2),
#if TILE_VECTORS >= 3
    OP(panel3),
#endif
#if TILE_VECTORS >= 4
    OP(panel4),
#endif
};

#if !LANES
/* BLAS wins from this many terms. It picks its own instruction set, so against the portable
 * tiles it wins early. */
#define BLAS_TERMS (WIDTH == 2 ? 12 * 12 * 12 : 72 * 72 * 72)

static void dense_times_column(sf_ref c, sf_ref a, const double *column, int mode) {
    const ptrdiff_t length = a->cols;
    for (ptrdiff_t i = 0; i < a->rows; i++) {
        const double *x = a->p + i * a->ld;
        vec total = v_zero();
        EACH_VECTOR(length, total = v_fma(get(x + j, n), get(column + j, n), total));
        dense_deposit(c->p + i * c->ld, total, mode);
    }
}
#endif

static void OP(multiply)(sf_ref c, sf_ref a, sf_ref b, int mode) {
#if !LANES
    if (c->cols == 1 && b->ld == 1) {
        dense_times_column(c, a, b->p, mode);
        return;
    }
    if (c->rows > 1 && c->rows * c->cols * a->cols > BLAS_TERMS) {
        sf_blas_multiply(c, mode == SF_SUBTRACT ? -1.0 : 1.0, a, b, mode == SF_SET ? 0.0 : 1.0);
        return;
    }
#endif
    const ptrdiff_t length = c->cols * ENTRY;
    ptrdiff_t left = (length + WIDTH - 1) / WIDTH, offset = 0;
    while (left > TILE_VECTORS) {
        /* A panel of one vector starves the multipliers, so the last two share what remains. */
        const int taken = left == TILE_VECTORS + 1 ? (TILE_VECTORS + 2) / 2 : TILE_VECTORS;
        OP(panels)[taken - 1](c, a, b, offset, WIDTH, mode);
        left -= taken;
        offset += taken * WIDTH;
    }
    if (left) {
        const int last = (int)(length - offset - (left - 1) * WIDTH);
        OP(panels)[left - 1](c, a, b, offset, last, mode);
    }
}
