// y = W x for each irrep, where W never changes and so has been cut into panels beforehand.
//
// Lanes hold the output's channels, and the threads share the panels. So a few samples suffice to fill both.
#include "matrix.h"
#include "threads.h"

template <class T> struct PackedBlock {
    Size dim, copies_in, copies_out;
    const Offset *from, *to;  // (dim, copies): where each component lies in a row of x, and of y
    const T* panels;          // (panels, copies_in, a panel's width), padded with zeros
};

template <class T> struct PackedCall {
    Size blocks;
    const PackedBlock<T>* block;
    Size in_dim, out_dim, samples, threads;
    const T* x;
    T* y;
};

namespace {

constexpr Size panel_vectors = 4;
constexpr Size most_samples = 30;  // at a time, so that their features stay in the cache

template <class T> void packed(const PackedCall<T>& call) {
    constexpr Size panel = panel_vectors * lanes<T>;
    const Size rounds = (call.samples + most_samples - 1) / most_samples, shares = call.threads;
    // Rows whose stride is a large power of two would share a few of the cache's sets.
    const auto stride = [](const PackedBlock<T>& b) { return b.copies_in + 16; };
    std::vector<Size> start;
    Size size = 0, widest = 0;
    for (Size i = 0; i < call.blocks; ++i) {
        start.push_back(reserve(size, most_samples * call.block[i].dim * stride(call.block[i])));
        widest = std::max(widest, call.block[i].dim);
    }
    const Size share_size = round_up(most_samples * widest * panel, 16), sums = reserve(size, shares * share_size);
    const Scratch scratch(size * sizeof(T));
    T* const room = static_cast<T*>(scratch.data);

    for (Size round = 0; round < rounds; ++round) {
        const Range samples = portion(call.samples, round, rounds);
        const Size count = samples.last - samples.first;
        const T* x = call.x + samples.first * call.in_dim;
        T* y = call.y + samples.first * call.out_dim;
        in_parallel(shares, [&](Size share) {
            for (Size i = 0; i < call.blocks; ++i) {
                const PackedBlock<T> b = call.block[i];
                const Range rows = portion(count * b.dim, share, shares);
                for (Size row = rows.first; row < rows.last; ++row) {
                    const T* sample = x + row / b.dim * call.in_dim;
                    const Offset* from = b.from + row % b.dim * b.copies_in;
                    T* gathered = room + start[i] + row * stride(b);
                    for (Size k = 0; k < b.copies_in; ++k) gathered[k] = sample[from[k]];
                }
            }
        });
        in_parallel(shares, [&](Size share) {
            T* sum = room + sums + share * share_size;
            for (Size i = 0; i < call.blocks; ++i) {
                const PackedBlock<T> b = call.block[i];
                const Range panels = portion((b.copies_out + panel - 1) / panel, (share + i) % shares, shares);
                for (Size p = panels.first; p < panels.last; ++p) {
                    const T* weights = b.panels + p * b.copies_in * panel;
                    const Size height = count * b.dim, width = std::min(panel, b.copies_out - p * panel);
                    Gemm<T>{room + start[i], stride(b), 1, weights, sum, height, panel_vectors, b.copies_in, false}
                        .run();
                    for (Size row = 0; row < height; ++row) {
                        T* sample = y + row / b.dim * call.out_dim;
                        const Offset* to = b.to + row % b.dim * b.copies_out + p * panel;
                        for (Size j = 0; j < width; ++j) sample[to[j]] = sum[row * panel + j];
                    }
                }
            }
        });
    }
}

}  // namespace

EXPORT int packed_float32(const PackedCall<float>* call) {
    return status_of([&] { packed(*call); });
}
EXPORT int packed_float64(const PackedCall<double>* call) {
    return status_of([&] { packed(*call); });
}
