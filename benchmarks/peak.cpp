// Multiplies and adds in the registers alone, on each thread, and returns the number of float32 operations.
#include "../eqlayers/backends/cpu/cpp/threads.h"

Pool pool;

EXPORT void use_pool(const Pool* given) { pool = *given; }

EXPORT double multiply_and_add(Size threads, Size rounds, float factor, float* results) {
    constexpr int chains = 12;  // enough to hide the latency
    in_parallel(threads, [&](Size thread) {
        Vector<float> sums[chains], total = {};
        for (int i = 0; i < chains; ++i) sums[i] = total + float(i);
        const Vector<float> factors = total + factor;
        for (Size round = 0; round < rounds; ++round) {
            EACH (i, chains) sums[i] = sums[i] * factors + factors;
        }
        for (int i = 0; i < chains; ++i) total += sums[i];
        store(results + thread * lanes<float>, total);
    });
    return 2.0 * threads * rounds * chains * lanes<float>;
}
