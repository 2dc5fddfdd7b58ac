/* Operations that visit each entry once. Included by runtime.simd.c for each back end. */

/* Matrices without gaps between their rows are walked as one long row. */
#define WALK(a, flat)                                  \
    const int one_row = (flat);                        \
    const ptrdiff_t rows = one_row ? 1 : (a)->rows;    \
    const ptrdiff_t length = (one_row ? (a)->rows : 1) * (a)->cols * ENTRY

INLINE vec OP(apply)(const int operation, vec a, vec b) {
    switch (operation) {
        case SF_ADD: return v_add(a, b);
        case SF_SUBTRACT: return v_sub(a, b);
        case SF_MULTIPLY: return v_mul(a, b);
        case SF_DIVIDE: return v_div(a, b);
        default: return v_max(a, b);
    }
}

INLINE void OP(entrywise_by)(sf_ref c, sf_ref a, sf_ref b, const int operation) {
    const int spread = b->cols != c->cols || (b->cols == 1 && b->rows != c->rows);
    const ptrdiff_t b_step = b->rows == c->rows ? b->ld : 0;
    WALK(c, PACKED(c) && PACKED(a) && (spread ? !b_step : b_step && PACKED(b)));
    for (ptrdiff_t i = 0; i < rows; i++) {
        double *z = c->p + i * c->ld;
        const double *x = a->p + i * a->ld, *y = b->p + i * b_step;
        if (spread) {
            const vec factor = SPREAD(y);
            EACH_VECTOR(length, put(z + j, OP(apply)(operation, get(x + j, n), factor), n));
        } else {
            EACH_VECTOR(length, put(z + j, OP(apply)(operation, get(x + j, n), get(y + j, n)), n));
        }
    }
}

static void OP(entrywise)(sf_ref c, sf_ref a, sf_ref b, int operation) {
    switch (operation) {
        case SF_ADD: OP(entrywise_by)(c, a, b, SF_ADD); break;
        case SF_SUBTRACT: OP(entrywise_by)(c, a, b, SF_SUBTRACT); break;
        case SF_MULTIPLY: OP(entrywise_by)(c, a, b, SF_MULTIPLY); break;
        case SF_DIVIDE: OP(entrywise_by)(c, a, b, SF_DIVIDE); break;
        default: OP(entrywise_by)(c, a, b, SF_MAXIMUM);
    }
}

static void OP(combine)(sf_ref c, double x, sf_ref a, double y, sf_ref b) {
    const vec of_a = v_set(x), of_b = v_set(y);
    WALK(c, PACKED(c) && PACKED(a) && (!b || PACKED(b)));
    for (ptrdiff_t i = 0; i < rows; i++) {
        double *z = c->p + i * c->ld;
        const double *u = a->p + i * a->ld;
        if (b) {
            const double *v = b->p + i * b->ld;
            EACH_VECTOR(length,
                        put(z + j, v_fma(of_b, get(v + j, n), v_mul(of_a, get(u + j, n))), n));
        } else {
            EACH_VECTOR(length, put(z + j, v_mul(of_a, get(u + j, n)), n));
        }
    }
}

static void OP(fill)(sf_ref c, double value) {
    const vec all = v_set(value);
    WALK(c, PACKED(c));
    for (ptrdiff_t i = 0; i < rows; i++) {
        double *z = c->p + i * c->ld;
        EACH_VECTOR(length, put(z + j, all, n));
    }
}

static void OP(copy)(sf_ref c, sf_ref a, unsigned lanes) {
    if (!(lanes & (LANES ? ALL_LANES : 1))) return;
    WALK(c, PACKED(c) && PACKED(a));
    for (ptrdiff_t i = 0; i < rows; i++) {
        double *z = c->p + i * c->ld;
        const double *x = a->p + i * a->ld;
        if (!LANES || (lanes & ALL_LANES) == ALL_LANES) {
            EACH_VECTOR(length, put(z + j, get(x + j, n), n));
        } else {
            EACH_VECTOR(length, put(z + j, v_pick(lanes, get(x + j, n), get(z + j, n)), n));
        }
    }
}

/* Writes, adds or subtracts one entry; the dense back end first sums the vector's lanes. */
INLINE void OP(deposit)(double *z, vec total, int mode) {
    if (LANES) {
        if (mode == SF_SUBTRACT) total = v_sub(v_zero(), total);
        v_store(z, mode == SF_SET ? total : v_add(v_load(z), total));
    } else {
        const double sum = mode == SF_SUBTRACT ? -v_sum(total) : v_sum(total);
        *z = mode == SF_SET ? sum : *z + sum;
    }
}

static void OP(row_sums)(sf_ref c, sf_ref a, int mode) {
    const ptrdiff_t length = a->cols * ENTRY;
    for (ptrdiff_t i = 0; i < a->rows; i++) {
        const double *x = a->p + i * a->ld;
        vec total = v_zero();
        EACH_VECTOR(length, total = v_add(total, get(x + j, n)));
        OP(deposit)(c->p + i * c->ld, total, mode);
    }
}

/* A dense model passes a test only if every lane of its vectors did. */
INLINE unsigned OP(passed)(unsigned lanes) { return LANES ? lanes : lanes == ALL_LANES; }

static unsigned OP(accumulate)(sf_ref c, sf_ref a, double tol, unsigned lanes) {
    const vec share = v_set(tol);
    unsigned small = ALL_LANES;
    if (!LANES) lanes = lanes & 1 ? ALL_LANES : 0;
    WALK(c, PACKED(c) && PACKED(a));
    for (ptrdiff_t i = 0; i < rows; i++) {
        double *z = c->p + i * c->ld;
        const double *x = a->p + i * a->ld;
        EACH_VECTOR(length, {
            const vec step = get(x + j, n), old = get(z + j, n), sum = v_add(old, step);
            small &= v_le(step, v_mul(share, sum));
            put(z + j, v_pick(lanes, sum, old), n);
        });
    }
    return OP(passed)(small & lanes);
}

static void OP(largest)(sf_ref a, double *result) {
    vec top = v_zero();
    unsigned ordered = ALL_LANES;
    WALK(a, PACKED(a));
    for (ptrdiff_t i = 0; i < rows; i++) {
        const double *x = a->p + i * a->ld;
        EACH_VECTOR(length, {
            const vec entry = get(x + j, n);
            ordered &= v_le(entry, entry);
            top = v_max(v_abs(entry), top);
        });
    }
    double lane[WIDTH];
    v_store(lane, v_pick(ordered, top, v_set(INFINITY)));
    for (int l = 0; l < WIDTH; l++) {
        if (LANES || !l || lane[l] > *result) result[LANES ? l : 0] = lane[l];
    }
}

static unsigned OP(nonnegative)(sf_ref a) {
    unsigned lanes = ALL_LANES;
    WALK(a, PACKED(a));
    for (ptrdiff_t i = 0; i < rows; i++) {
        const double *x = a->p + i * a->ld;
        EACH_VECTOR(length, lanes &= v_le(v_zero(), get(x + j, n)));
    }
    return OP(passed)(lanes);
}

#undef WALK
