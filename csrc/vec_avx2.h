/* vec.h for AVX2 with FMA: four doubles, 16 registers. */
#include <immintrin.h>

#define SF_NAME(name) name##_avx2
#define WIDTH 4
#define TILE_VECTORS 3
typedef __m256d vec;

INLINE __m256i first_lanes(int n) {
    return _mm256_cmpgt_epi64(_mm256_set1_epi64x(n), _mm256_set_epi64x(3, 2, 1, 0));
}

INLINE vec v_set(double a) { return _mm256_set1_pd(a); }
INLINE vec v_load(const double *p) { return _mm256_loadu_pd(p); }
INLINE void v_store(double *p, vec a) { _mm256_storeu_pd(p, a); }
INLINE vec v_load_first(const double *p, int n) { return _mm256_maskload_pd(p, first_lanes(n)); }
/* Not maskstore, which takes some twenty cycles on AMD before Zen 4. */
INLINE void v_store_first(double *p, vec a, int n) {
    if (n == 4) {
        _mm256_storeu_pd(p, a);
    } else if (n == 1) {
        _mm_store_sd(p, _mm256_castpd256_pd128(a));
    } else {
        _mm_storeu_pd(p, _mm256_castpd256_pd128(a));
        if (n == 3) _mm_store_sd(p + 2, _mm256_extractf128_pd(a, 1));
    }
}
INLINE vec v_add(vec a, vec b) { return _mm256_add_pd(a, b); }
INLINE vec v_sub(vec a, vec b) { return _mm256_sub_pd(a, b); }
INLINE vec v_mul(vec a, vec b) { return _mm256_mul_pd(a, b); }
INLINE vec v_div(vec a, vec b) { return _mm256_div_pd(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }
INLINE vec v_max(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE unsigned v_le(vec a, vec b) {
    return (unsigned)_mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LE_OQ));
}
INLINE vec v_pick(unsigned lanes, vec yes, vec no) {
    const __m256i signs =
        _mm256_sllv_epi64(_mm256_set1_epi64x(lanes), _mm256_set_epi64x(60, 61, 62, 63));
    return _mm256_blendv_pd(no, yes, _mm256_castsi256_pd(signs));
}
INLINE double v_sum(vec a) {
    const __m128d half = _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
    return _mm_cvtsd_f64(_mm_add_sd(half, _mm_unpackhi_pd(half, half)));
}

INLINE void v_transpose(vec *r) {
    const vec a = _mm256_unpacklo_pd(r[0], r[1]), b = _mm256_unpackhi_pd(r[0], r[1]);
    const vec c = _mm256_unpacklo_pd(r[2], r[3]), d = _mm256_unpackhi_pd(r[2], r[3]);
    r[0] = _mm256_permute2f128_pd(a, c, 0x20);
    r[1] = _mm256_permute2f128_pd(b, d, 0x20);
    r[2] = _mm256_permute2f128_pd(a, c, 0x31);
    r[3] = _mm256_permute2f128_pd(b, d, 0x31);
}
