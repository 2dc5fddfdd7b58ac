/* vec.h for AVX-512: eight doubles, 32 registers. */
#include <immintrin.h>

#define SF_NAME(name) name##_avx512
#define WIDTH 8
#define TILE_VECTORS 4
typedef __m512d vec;

INLINE vec v_set(double a) { return _mm512_set1_pd(a); }
INLINE vec v_load(const double *p) { return _mm512_loadu_pd(p); }
INLINE void v_store(double *p, vec a) { _mm512_storeu_pd(p, a); }
INLINE vec v_load_first(const double *p, int n) {
    return _mm512_maskz_loadu_pd((__mmask8)((1u << n) - 1), p);
}
INLINE void v_store_first(double *p, vec a, int n) {
    _mm512_mask_storeu_pd(p, (__mmask8)((1u << n) - 1), a);
}
INLINE vec v_add(vec a, vec b) { return _mm512_add_pd(a, b); }
INLINE vec v_sub(vec a, vec b) { return _mm512_sub_pd(a, b); }
INLINE vec v_mul(vec a, vec b) { return _mm512_mul_pd(a, b); }
INLINE vec v_div(vec a, vec b) { return _mm512_div_pd(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return _mm512_fmadd_pd(a, b, c); }
INLINE vec v_max(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE unsigned v_le(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
INLINE vec v_pick(unsigned lanes, vec yes, vec no) {
    return _mm512_mask_blend_pd((__mmask8)lanes, no, yes);
}
INLINE double v_sum(vec a) { return _mm512_reduce_add_pd(a); }

INLINE void v_transpose(vec *r) {
    vec t[8], u[8];
    UNROLL for (int i = 0; i < 8; i += 2) {
        t[i] = _mm512_unpacklo_pd(r[i], r[i + 1]);
        t[i + 1] = _mm512_unpackhi_pd(r[i], r[i + 1]);
    }
    UNROLL for (int i = 0; i < 4; i++) {
        const int j = (i & 1) + 4 * (i >> 1);
        u[j] = _mm512_shuffle_f64x2(t[j], t[j + 2], 0x88);
        u[j + 2] = _mm512_shuffle_f64x2(t[j], t[j + 2], 0xdd);
    }
    UNROLL for (int i = 0; i < 4; i++) {
        r[i] = _mm512_shuffle_f64x2(u[i], u[i + 4], 0x88);
        r[i + 4] = _mm512_shuffle_f64x2(u[i], u[i + 4], 0xdd);
    }
}
