/* Operations that move entries and compute nothing. Included by runtime.simd.c for each back end. */

INLINE void OP(move)(double *to, const double *from) { memcpy(to, from, ENTRY * sizeof(double)); }

INLINE int OP(is_zero)(const double *entry) {
    return LANES ? v_le(v_abs(v_load(entry)), v_zero()) == ALL_LANES : *entry == 0;
}

static int OP(support)(sf_ref a, int of_columns, int *index) {
    const ptrdiff_t lines = of_columns ? a->cols : a->rows, length = of_columns ? a->rows : a->cols;
    const ptrdiff_t across = of_columns ? ENTRY : a->ld, along = of_columns ? a->ld : ENTRY;
    int count = 0;
    for (ptrdiff_t i = 0; i < lines; i++) {
        ptrdiff_t j = 0;
        while (j < length && OP(is_zero)(a->p + i * across + j * along)) j++;
        if (j < length) index[count++] = (int)i;
    }
    return count;
}

static void OP(transpose)(sf_ref c, sf_ref a) {
    for (ptrdiff_t first = 0; first < a->rows; first += 8) {
        const ptrdiff_t end = first + 8 < a->rows ? first + 8 : a->rows;
        for (ptrdiff_t j = 0; j < a->cols; j++) {
            for (ptrdiff_t i = first; i < end; i++) {
                OP(move)(c->p + j * c->ld + i * ENTRY, a->p + i * a->ld + j * ENTRY);
            }
        }
    }
}

static void OP(gather)(sf_ref c, sf_ref a, const int *rows, const int *cols) {
    const ptrdiff_t count = c->cols;
    for (ptrdiff_t i = 0; i < c->rows; i++) {
        double *z = c->p + i * c->ld;
        const double *x = a->p + (rows ? rows[i] : i) * a->ld;
        if (cols) {
            for (ptrdiff_t j = 0; j < count; j++) OP(move)(z + j * ENTRY, x + cols[j] * ENTRY);
        } else {
            EACH_VECTOR(count * ENTRY, put(z + j, get(x + j, n), n));
        }
    }
}

static void OP(scatter)(sf_ref c, sf_ref a, const int *rows, const int *cols) {
    const ptrdiff_t count = a->cols;
    for (ptrdiff_t i = 0; i < a->rows; i++) {
        double *z = c->p + (rows ? rows[i] : i) * c->ld;
        const double *x = a->p + i * a->ld;
        if (!cols) {
            EACH_VECTOR(count * ENTRY, put(z + j, v_add(get(z + j, n), get(x + j, n)), n));
            continue;
        }
        for (ptrdiff_t j = 0; j < count; j++) {
            double *to = z + cols[j] * ENTRY;
            if (LANES) {
                v_store(to, v_add(v_load(to), v_load(x + j * ENTRY)));
            } else {
                *to += x[j];
            }
        }
    }
}

/* Moves `n` adjacent entries, from `offset` bytes into each model's place, in or out. */
INLINE void OP(exchange)(const int inward, double *own, const sf_place *place, ptrdiff_t offset,
                         const int n) {
    vec r[WIDTH];
    UNROLL for (int l = 0; l < ENTRY; l++) {
        if (inward) {
            r[l] = get((const double *)(place->start[l] + offset), n);
        } else {
            r[l] = !LANES ? get(own, n) : l < n ? v_load(own + l * WIDTH) : v_zero();
        }
    }
    if (LANES) v_transpose(r);
    UNROLL for (int l = 0; l < ENTRY; l++) {
        if (!inward) {
            put((double *)(place->start[l] + offset), r[l], n);
        } else if (!LANES) {
            put(own, r[l], n);
        } else if (l < n) {
            v_store(own + l * WIDTH, r[l]);
        }
    }
}

INLINE void OP(transfer)(const int inward, sf_ref a, const sf_place *place) {
    const ptrdiff_t size = sizeof(double);
    if (!place->single && (place->col_step == size || a->cols == 1)) {
        const int one_row = PACKED(a) && place->row_step == a->cols * size;
        const ptrdiff_t rows = one_row ? 1 : a->rows, count = (one_row ? a->rows : 1) * a->cols;
        for (ptrdiff_t i = 0; i < rows; i++) {
            double *own = a->p + i * a->ld;
            const ptrdiff_t offset = i * place->row_step;
            ptrdiff_t j = 0;
            for (; j + WIDTH <= count; j += WIDTH) {
                OP(exchange)(inward, own + j * ENTRY, place, offset + j * size, WIDTH);
            }
            if (j < count) {
                OP(exchange)(inward, own + j * ENTRY, place, offset + j * size, (int)(count - j));
            }
        }
        return;
    }
    for (ptrdiff_t i = 0; i < a->rows; i++) {
        for (ptrdiff_t j = 0; j < a->cols; j++) {
            double *own = a->p + i * a->ld + j * ENTRY;
            for (int l = 0; l < ENTRY; l++) {
                char *theirs = place->start[l] + i * place->row_step + j * place->col_step;
                if (inward) {
                    own[l] = place->single ? *(float *)theirs : *(double *)theirs;
                } else {
                    *(double *)theirs = own[l];
                }
            }
        }
    }
}

static void OP(pack)(sf_ref c, const sf_place *place) { OP(transfer)(1, c, place); }
static void OP(unpack)(sf_ref a, const sf_place *place) { OP(transfer)(0, a, place); }
