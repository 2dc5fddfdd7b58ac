/* What the processor can run, and its treatment of subnormal numbers. */
#ifndef SF_CPU_H
#define SF_CPU_H

enum { SF_PORTABLE, SF_ISA_AVX2, SF_ISA_AVX512 };

/* The build of `name` for an instruction set. setup.py defines SF_X86 where there are three. */
#ifdef SF_X86
#define SF_DISPATCH(name, isa) \
    ((isa) == SF_ISA_AVX512 ? name##_avx512 : (isa) == SF_ISA_AVX2 ? name##_avx2 : name##_portable)
#else
#define SF_DISPATCH(name, isa) (name##_portable)
#endif

#if defined(SF_X86) && defined(__GNUC__)
static inline int sf_best_isa(void) {
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return SF_PORTABLE;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                   __builtin_cpu_supports("avx512vl")
               ? SF_ISA_AVX512
               : SF_ISA_AVX2;
}
#elif defined(SF_X86)
#include <intrin.h>
static inline int sf_best_isa(void) {
    const unsigned fma_and_xsave = 1u << 12 | 1u << 27;
    const unsigned avx512 = 1u << 16 | 1u << 17 | 1u << 28 | 1u << 30 | 1u << 31;
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    if ((basic[2] & fma_and_xsave) != fma_and_xsave || !(extended[1] & 1 << 5)) return SF_PORTABLE;
    const unsigned long long saved = _xgetbv(0); /* the registers that the system preserves */
    if ((saved & 0x6) != 0x6) return SF_PORTABLE;
    return (extended[1] & avx512) == avx512 && (saved & 0xe0) == 0xe0 ? SF_ISA_AVX512 : SF_ISA_AVX2;
}
#else
static inline int sf_best_isa(void) { return SF_PORTABLE; }
#endif

/* Converging iterates pass through the subnormal range, where x86 is a hundred times slower.
 * Kernels therefore flush such results to zero, and put the caller's mode back afterwards. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
static inline unsigned sf_flush_subnormals(void) {
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8000);
    return mode;
}
static inline void sf_restore_mode(unsigned mode) { _mm_setcsr(mode); }
#else
static inline unsigned sf_flush_subnormals(void) { return 0; }
static inline void sf_restore_mode(unsigned mode) { (void)mode; }
#endif

#endif
