/* One vector of WIDTH doubles, for the instruction set that this unit is compiled for.
 * setup.py defines SF_AVX512, SF_AVX2 or neither. All SIMD code is written over these functions,
 * and exports its names through SF_NAME. Comparisons return one bit for each lane. */
#ifndef SF_VEC_H
#define SF_VEC_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#else
#define INLINE static __forceinline
#define UNROLL
#endif

#if defined(SF_AVX512)
#include "vec_avx512.h"
#elif defined(SF_AVX2)
#include "vec_avx2.h"
#else
#include "vec_portable.h"
#endif

#define ALL_LANES ((1u << WIDTH) - 1)

INLINE vec v_zero(void) { return v_set(0.0); }
INLINE vec v_abs(vec a) { return v_max(v_sub(v_zero(), a), a); }

#endif
