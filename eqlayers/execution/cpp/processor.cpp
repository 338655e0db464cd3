// What the processor can run. Ask the baseline library: loading another one may already be too much for it.
#include "common.h"

EXPORT int widest_vector_bytes() {
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 64 : 32;
#endif
    return 16;
}
