/* The inverse of an M-matrix without subtraction (Grassmann, Taksar and Heyman 1985), recursive
 * so that nearly all of the work is products. Included by runtime.simd.c for each back end. */

/* Gauss-Jordan in registers. The dense back end repeats its one model in every lane. */
INLINE unsigned OP(invert_tile)(const int n, sf_ref m, sf_ref sums, sf_ref traps) {
    /* The reciprocal of a smaller pivot would overflow in the products that follow. */
    const vec negligible = v_set(1e-290), one = v_set(1.0);
    vec a[4][4], sum[4];
    unsigned trapped = 0;
    UNROLL for (int i = 0; i < n; i++) {
        sum[i] = SPREAD(sums->p + i * sums->ld);
        UNROLL for (int j = 0; j < n; j++) a[i][j] = SPREAD(m->p + i * m->ld + j * ENTRY);
    }
    UNROLL for (int k = 0; k < n; k++) {
        vec pivot = sum[k];
        UNROLL for (int j = k + 1; j < n; j++) pivot = v_add(pivot, a[k][j]);
        const unsigned closed = v_le(pivot, negligible);
        if (closed) {
            trapped |= closed;
            pivot = v_pick(closed, one, pivot);
            sum[k] = v_pick(closed, one, sum[k]);
        }
        if (traps) put(traps->p + k * traps->ld, v_pick(closed, one, v_zero()), ENTRY);
        const vec time = v_div(one, pivot);
        UNROLL for (int j = 0; j < n; j++) a[k][j] = j == k ? time : v_mul(a[k][j], time);
        const vec lost = v_mul(sum[k], time);
        UNROLL for (int i = 0; i < n; i++) {
            if (i == k) continue;
            const vec rate = a[i][k];
            UNROLL for (int j = 0; j < n; j++) {
                a[i][j] = j == k ? v_mul(rate, time) : v_fma(rate, a[k][j], a[i][j]);
            }
            if (i > k) sum[i] = v_fma(rate, lost, sum[i]);
        }
    }
    UNROLL for (int i = 0; i < n; i++) {
        UNROLL for (int j = 0; j < n; j++) put(m->p + i * m->ld + j * ENTRY, a[i][j], ENTRY);
    }
    return LANES ? trapped : trapped & 1;
}

INLINE sf_mat OP(part)(sf_ref a, ptrdiff_t i, ptrdiff_t j, ptrdiff_t rows, ptrdiff_t cols) {
    const sf_mat part = {a->p + i * a->ld + j * ENTRY, a->ld, rows, cols};
    return part;
}

INLINE sf_mat OP(carve)(double **scratch, ptrdiff_t rows, ptrdiff_t cols) {
    const sf_mat fresh = {*scratch, cols * ENTRY, rows, cols};
    *scratch += (rows * cols * ENTRY + WIDTH - 1) / WIDTH * WIDTH;
    return fresh;
}

static unsigned OP(invert)(sf_ref m, sf_ref sums, sf_ref traps, double *scratch) {
    switch (m->rows) {
        case 0: return 0;
        case 1: return OP(invert_tile)(1, m, sums, traps);
        case 2: return OP(invert_tile)(2, m, sums, traps);
        case 3: return OP(invert_tile)(3, m, sums, traps);
        case 4: return OP(invert_tile)(4, m, sums, traps);
    }
    const ptrdiff_t unit = !LANES && m->rows > 2 * WIDTH && WIDTH > 4 ? WIDTH : 4;
    const ptrdiff_t p = (m->rows + unit) / (2 * unit) * unit, q = m->rows - p;
    const sf_mat a = OP(part)(m, 0, 0, p, p), b = OP(part)(m, 0, p, p, q);
    const sf_mat c = OP(part)(m, p, 0, q, p), d = OP(part)(m, p, p, q, q);
    const sf_mat top = OP(part)(sums, 0, 0, p, 1), bottom = OP(part)(sums, p, 0, q, 1);
    const sf_mat x = OP(carve)(&scratch, p, q), y = OP(carve)(&scratch, q, p);
    const sf_mat lost = OP(carve)(&scratch, p, 1), rest = OP(carve)(&scratch, q, 1);
    const sf_mat all_traps = traps ? *traps : *sums;
    const sf_mat top_traps = OP(part)(&all_traps, 0, 0, p, 1);
    const sf_mat bottom_traps = OP(part)(&all_traps, p, 0, q, 1);

    OP(copy)(&lost, &top, ALL_LANES);
    OP(row_sums)(&lost, &b, SF_ADD);
    /* The traps of the first part are needed below, even if the caller does not want them. */
    const sf_mat found = traps ? top_traps : OP(carve)(&scratch, p, 1);
    unsigned trapped = OP(invert)(&a, &lost, &found, scratch);

    OP(multiply)(&y, &c, &a, SF_SET);
    OP(multiply)(&d, &y, &b, SF_ADD);
    OP(copy)(&rest, &bottom, ALL_LANES);
    if (trapped) OP(entrywise)(&lost, &top, &found, SF_ADD);
    OP(multiply)(&rest, &y, trapped ? &lost : &top, SF_ADD);
    trapped |= OP(invert)(&d, &rest, traps ? &bottom_traps : NULL, scratch);

    OP(multiply)(&x, &a, &b, SF_SET);
    OP(multiply)(&b, &x, &d, SF_SET);
    OP(multiply)(&c, &d, &y, SF_SET);
    OP(multiply)(&a, &b, &y, SF_ADD);
    return trapped;
}
