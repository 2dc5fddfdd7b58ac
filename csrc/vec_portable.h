/* vec.h for any processor: two doubles. With GCC and Clang they are a vector type, which becomes
 * NEON on ARM and SSE2 on x86; other compilers get a structure. */
#define SF_NAME(name) name##_portable
#define WIDTH 2
#if defined(__aarch64__)
#define TILE_VECTORS 4
#else
#define TILE_VECTORS 2
#endif

#if defined(__GNUC__)
typedef double vec __attribute__((vector_size(16)));
#define LANE(a, i) ((a)[i])
#define LANEWISE(a, op, b) ((a)op(b))
#else
typedef struct {
    double lane[2];
} vec;
#define LANE(a, i) ((a).lane[i])
#define LANEWISE(a, op, b) pair(LANE(a, 0) op LANE(b, 0), LANE(a, 1) op LANE(b, 1))
#endif

INLINE vec pair(double first, double second) {
    const vec result = {first, second};
    return result;
}

INLINE vec v_set(double a) { return pair(a, a); }
INLINE vec v_load(const double *p) {
    vec result;
    memcpy(&result, p, sizeof result);
    return result;
}
INLINE void v_store(double *p, vec a) { memcpy(p, &a, sizeof a); }
INLINE vec v_load_first(const double *p, int n) { return n == 2 ? v_load(p) : pair(p[0], 0.0); }
INLINE void v_store_first(double *p, vec a, int n) {
    p[0] = LANE(a, 0);
    if (n == 2) p[1] = LANE(a, 1);
}
INLINE vec v_add(vec a, vec b) { return LANEWISE(a, +, b); }
INLINE vec v_sub(vec a, vec b) { return LANEWISE(a, -, b); }
INLINE vec v_mul(vec a, vec b) { return LANEWISE(a, *, b); }
INLINE vec v_div(vec a, vec b) { return LANEWISE(a, /, b); }
#if defined(__GNUC__) && defined(__aarch64__)
#include <arm_neon.h>
INLINE vec v_fma(vec a, vec b, vec c) { return vfmaq_f64(c, a, b); }
#else
INLINE vec v_fma(vec a, vec b, vec c) { return v_add(v_mul(a, b), c); }
#endif
#if defined(__GNUC__) && defined(__SSE2__)
#include <emmintrin.h>
INLINE vec v_max(vec a, vec b) { return _mm_max_pd(a, b); }
INLINE unsigned v_le(vec a, vec b) { return (unsigned)_mm_movemask_pd(_mm_cmple_pd(a, b)); }
#else
INLINE vec v_max(vec a, vec b) {
    return pair(LANE(a, 0) > LANE(b, 0) ? LANE(a, 0) : LANE(b, 0),
                LANE(a, 1) > LANE(b, 1) ? LANE(a, 1) : LANE(b, 1));
}
INLINE unsigned v_le(vec a, vec b) {
    return (unsigned)(LANE(a, 0) <= LANE(b, 0)) | (unsigned)(LANE(a, 1) <= LANE(b, 1)) << 1;
}
#endif
INLINE vec v_pick(unsigned lanes, vec yes, vec no) {
    return pair(lanes & 1 ? LANE(yes, 0) : LANE(no, 0), lanes & 2 ? LANE(yes, 1) : LANE(no, 1));
}
INLINE double v_sum(vec a) { return LANE(a, 0) + LANE(a, 1); }

INLINE void v_transpose(vec *r) {
    const vec first = pair(LANE(r[0], 0), LANE(r[1], 0));
    r[1] = pair(LANE(r[0], 1), LANE(r[1], 1));
    r[0] = first;
}
