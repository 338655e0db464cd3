// The machine: its threads, and what its processor can run.
#include "threads.h"

Pool pool;

EXPORT void use_pool(const Pool* given) { pool = *given; }

// Ask the baseline library: loading another one may already be too much for the processor.
EXPORT int widest_vector_bytes() {
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 64 : 32;
#endif
    return 16;
}
