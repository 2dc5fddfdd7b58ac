/* The table of blocks.h. Each operation is written once, and compiled here for both back ends. */
#include "blocks.h"
#include "vec.h"

/* Runs the statement for each vector of a row of `length` doubles: `j` is its offset, and
 * `n` is the doubles that it holds, a constant in all but the last. */
#define EACH_VECTOR(length, ...)                    \
    do {                                            \
        ptrdiff_t j = 0;                            \
        for (; j + WIDTH <= (length); j += WIDTH) { \
            const int n = WIDTH;                    \
            __VA_ARGS__;                            \
        }                                           \
        if (!LANES && j < (length)) {               \
            const int n = (int)((length) - j);      \
            __VA_ARGS__;                            \
        }                                           \
    } while (0)

INLINE vec get(const double *p, int n) { return n == WIDTH ? v_load(p) : v_load_first(p, n); }
INLINE void put(double *p, vec a, int n) {
    if (n == WIDTH) {
        v_store(p, a);
    } else {
        v_store_first(p, a, n);
    }
}

/* ENTRY is the doubles in an entry. SPREAD loads an entry so that it can multiply a row. */
#define ENTRY (LANES ? WIDTH : 1)
#define SPREAD(p) (LANES ? v_load(p) : v_set(*(p)))
#define PACKED(a) ((a)->ld == (a)->cols * ENTRY)

#define LANES 0
#define OP(name) dense_##name
#include "entrywise.h"
#include "multiply.h"
#include "invert.h"
#include "rearrange.h"
#undef LANES
#undef OP

#define LANES 1
#define OP(name) lanes_##name
#include "entrywise.h"
#include "multiply.h"
#include "invert.h"
#include "rearrange.h"

#define TABLE(width, end)                                                                      \
    {width,         end##_multiply, end##_invert,      end##_entrywise, end##_combine,         \
     end##_fill,    end##_copy,     end##_row_sums,    end##_accumulate, end##_largest,        \
     end##_nonnegative, end##_support, end##_transpose, end##_gather,   end##_scatter,         \
     end##_pack,    end##_unpack}

const sf_ops SF_NAME(sf_ops)[2] = {TABLE(1, dense), TABLE(WIDTH, lanes)};
