/* Kernels carve their matrices from a few large slabs, whose inner edges AddressSanitizer cannot
 * know. In its builds, each allocation is followed by SF_GUARD doubles that it watches. */
#ifndef SF_GUARD_H
#define SF_GUARD_H

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define SF_GUARD 16
#define sf_guard(p, doubles)                                    \
    (ASAN_UNPOISON_MEMORY_REGION(p, (doubles) * sizeof(double)), \
     ASAN_POISON_MEMORY_REGION((p) + (doubles), SF_GUARD * sizeof(double)))
#else
#define SF_GUARD 0
#define sf_guard(p, doubles) ((void)0)
#endif

#endif
