// The derivatives of a product that joins all channels, with one set of weights. The lanes hold a tile's samples.
//
// A coupling is S = Σ W[u, x, y] · c · f[u, i] · p[x, j] · q[y, k], where f, p and q are the output's gradient and the
// two factors in some order. With the sums M[x, y, i] = Σ W f and N[x, y, i] = Σ c p q, that is S = Σ M N. So the
// weights meet only f and N, in matrix products, and the sparse table c meets each pair (x, y) once.
#include "threads.h"
#include "tiles.h"

struct Factor {
    Size side, slot;  // its slots run over channels, then components
    Size channels, components;
    Size stride;  // of its channels in the weights
};

template <class T> struct Coupling {
    Factor f, p, q;
    Size first_weight, terms;
    const Offset* component;  // i, j and k of each term
    const T* value;
};

template <class T> struct MixingCall {
    const Side<T>* side[3];
    Size parts[3];  // the slots that hold them, which come first
    Size couplings;
    const Coupling<T>* coupling;
    Size samples, threads;
    const T *data[3], *weight;  // null if not read
    T *result[3], *by_weight;   // null if not wanted
};

namespace {

template <int slot_size, class T> class Mixing : MixingCall<T> {
    using Call = MixingCall<T>;
    using Call::by_weight, Call::coupling, Call::couplings, Call::data, Call::result, Call::samples, Call::side;
    static constexpr int vectors = slot_size / lanes<T>;
    static constexpr Size cached_bytes = 12 << 10;  // of M, and of N

    // In a share's own memory. Its sum for a coupling's weights is a matrix of pairs (x, y) and padded u.
    Size data_at[3] = {}, result_at[3] = {}, m_at = 0, n_at = 0, transposed_at = 0, share_size = 0;
    std::vector<Size> sum_at;

    static Size padded(const Coupling<T>& c) { return round_up(c.f.channels, lanes<T>); }
    static Size width(const Factor& factor) { return factor.components * slot_size; }

    // The channels of p that are taken at a time. A matrix product needs one stride for all their pairs.
    static Size batch(const Coupling<T>& c) {
        if (c.p.stride != c.q.channels * c.q.stride) return 1;
        return std::clamp<Size>(cached_bytes / (c.q.channels * width(c.f) * sizeof(T)), 1, c.p.channels);
    }

    static APART void multiply(const Gemm<T>& gemm) { gemm.run(); }

    // For one x: adds to N, and to the results of p and q from M.
    template <bool for_n, bool for_p, bool for_q>
    static APART void couple(const Coupling<T>& c, const T* p, const T* q, const T* m, T* n, T* by_p, T* by_q) {
        const Size channels = c.q.channels, f_width = width(c.f), q_width = width(c.q);
        for (Size term = 0; term < c.terms; ++term) {
            const Offset* component = c.component + 3 * term;
            const Size j = component[1] * slot_size;
            Size i = component[0] * slot_size, k = component[2] * slot_size;
            Vector<T> scaled[vectors] = {}, sum[vectors] = {};
            if constexpr (for_n || for_q)
                EACH (v, vectors) scaled[v] = c.value[term] * load(p + j + v * lanes<T>);
            for (Size y = 0; y < channels; ++y, i += f_width, k += q_width) {
                EACH (v, vectors) {
                    const Size at_i = i + v * lanes<T>, at_k = k + v * lanes<T>;
                    Vector<T> own = {}, mixed = {};
                    if constexpr (for_n || for_p) own = load(q + at_k);
                    if constexpr (for_p || for_q) mixed = load(m + at_i);
                    if constexpr (for_n) store(n + at_i, load(n + at_i) + scaled[v] * own);
                    if constexpr (for_q) store(by_q + at_k, load(by_q + at_k) + scaled[v] * mixed);
                    if constexpr (for_p) sum[v] += mixed * own;
                }
            }
            if constexpr (for_p)
                EACH (v, vectors)
                    store(by_p + j + v * lanes<T>, load(by_p + j + v * lanes<T>) + c.value[term] * sum[v]);
        }
    }

    void run_coupling(Size number, bool begins, T* own) const {
        static constexpr decltype(&couple<true, true, true>) ways[] = {
            couple<true, false, false>, couple<false, true, false>, couple<true, true, false>,
            couple<false, false, true>, couple<true, false, true>,  couple<false, true, true>,
            couple<true, true, true>};
        const Coupling<T>& c = coupling[number];
        const auto read = [&](const Factor& x) { return own + data_at[x.side] + x.slot * slot_size; };
        const auto written = [&](const Factor& x) { return own + result_at[x.side] + x.slot * slot_size; };
        const bool for_f = result[c.f.side], for_p = result[c.p.side], for_q = result[c.q.side];
        const bool for_n = for_f || by_weight;
        const Size f_width = width(c.f), f_vectors = f_width / lanes<T>, each = c.q.channels * f_width;
        T *m = own + m_at, *n = own + n_at, *transposed = own + transposed_at;
        if (by_weight) transpose_padded(read(c.f), c.f.channels, f_width, {0, f_width}, transposed, padded(c));

        for (Size first = 0, step = batch(c); first < c.p.channels; first += step) {
            const Size count = std::min(step, c.p.channels - first), pairs = count * c.q.channels;
            const T* weight = this->weight + c.first_weight + first * c.p.stride;
            if (for_p || for_q)
                multiply({weight, c.q.stride, c.f.stride, read(c.f), m, pairs, f_vectors, c.f.channels, false});
            if (for_n) std::fill_n(n, count * each, T(0));
            for (Size x = 0; x < count; ++x) {
                const Size at = (first + x) * width(c.p);
                ways[for_n + 2 * for_p + 4 * for_q - 1](c, read(c.p) + at, read(c.q), m + x * each, n + x * each,
                                                        written(c.p) + at, written(c.q));
            }
            if (for_f)
                multiply({weight, c.f.stride, c.q.stride, n, written(c.f), c.f.channels, f_vectors, pairs, true});
            if (by_weight) {
                T* sum = own + sum_at[number] + first * c.q.channels * padded(c);
                multiply({n, f_width, 1, transposed, sum, pairs, padded(c) / lanes<T>, f_width, !begins});
            }
        }
    }

    void run_share(Range tiles, T* own) const {
        for (Size tile = tiles.first; tile < tiles.last; ++tile) {
            const Size first = tile * slot_size, count = std::min<Size>(samples - first, slot_size);
            for (int s = 0; s < 3; ++s) {
                const Side<T>& one = *side[s];
                if (data[s])
                    analyze<slot_size>(one, count, false, rows_from(data[s], first, one.dim), own + data_at[s]);
                if (result[s]) std::fill_n(own + result_at[s], this->parts[s] * slot_size, T(0));
            }
            for (Size number = 0; number < couplings; ++number) run_coupling(number, tile == tiles.first, own);
            for (int s = 0; s < 3; ++s) {
                const Side<T>& one = *side[s];
                if (result[s])
                    synthesize<slot_size>(one, count, false, rows_from(result[s], first, one.dim), own + result_at[s]);
            }
        }
    }

    // Adds up the shares' sums for some channels of each p, into the weights' own layout.
    void collect(Size share, Size shares, const T* memory) const {
        for (Size number = 0; number < couplings; ++number) {
            const Coupling<T>& c = coupling[number];
            const auto [first, last] = portion(c.p.channels, share, shares);
            for (Size pair = first * c.q.channels; pair < last * c.q.channels; ++pair) {
                const T* from = memory + sum_at[number] + pair * padded(c);
                T* to =
                    by_weight + c.first_weight + pair / c.q.channels * c.p.stride + pair % c.q.channels * c.q.stride;
                for (Size u = 0; u < c.f.channels; ++u) {
                    T total = 0;
                    for (Size other = 0; other < shares && samples; ++other) total += from[other * share_size + u];
                    to[u * c.f.stride] = total;
                }
            }
        }
    }

  public:
    explicit Mixing(const Call& call) : Call(call) {}

    void run() {
        for (int s = 0; s < 3; ++s) {
            if (data[s]) data_at[s] = reserve(share_size, side[s]->slots * slot_size);
            if (result[s]) result_at[s] = reserve(share_size, side[s]->slots * slot_size);
            if (result[s]) prefer_huge_pages(result[s], samples * side[s]->dim);
        }
        Size most_pairs = 0, widest = 0, work = 0;
        for (Size number = 0; number < couplings; ++number) {
            const Coupling<T>& c = coupling[number];
            most_pairs = std::max(most_pairs, batch(c) * c.q.channels * width(c.f));
            widest = std::max(widest, padded(c) * width(c.f));
            work += c.p.channels * c.q.channels * (c.f.channels * c.f.components + c.terms) * vectors;
            sum_at.push_back(reserve(share_size, by_weight ? c.p.channels * c.q.channels * padded(c) : 0));
        }
        m_at = reserve(share_size, most_pairs), n_at = reserve(share_size, most_pairs);
        transposed_at = reserve(share_size, widest);

        const Size tiles = round_up(samples, slot_size) / slot_size;
        const Size shares = std::clamp<Size>(std::min(tiles, tiles * work / 8192), 1, this->threads);
        const Scratch scratch(shares * share_size * sizeof(T));
        T* memory = static_cast<T*>(scratch.data);
        in_parallel(shares, [&](Size share) { run_share(portion(tiles, share, shares), memory + share * share_size); });
        if (by_weight) in_parallel(shares, [&](Size share) { collect(share, shares, memory); });
    }
};

// The weights are read once for each tile, so tiles are as wide as the batch fills them for all threads.
template <class T> void mixing(const MixingCall<T>& call) {
    const auto rounds = [&](Size tile) { return round_up(call.samples, call.threads * tile); };
    if (8 * rounds(lanes<T>) > 7 * rounds(4 * lanes<T>)) Mixing<4 * lanes<T>, T>(call).run();
    else if (5 * rounds(lanes<T>) > 4 * rounds(2 * lanes<T>)) Mixing<2 * lanes<T>, T>(call).run();
    else Mixing<lanes<T>, T>(call).run();
}

}  // namespace

EXPORT int mixing_float32(const MixingCall<float>* call) {
    return status_of([&] { mixing(*call); });
}
EXPORT int mixing_float64(const MixingCall<double>* call) {
    return status_of([&] { mixing(*call); });
}
