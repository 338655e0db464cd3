// The derivatives of S = Σ_n ⟨g_n, W x_n⟩ for one irrep with many copies, whose components lie in the rows as they are.
//
// Lanes hold channels, so no sample is transposed. Instead, each call cuts W into panels, which many samples repay.
//
// An irrep with a second self-map has W = [A | B], and its two components mix as complex numbers. Gauss's trick then
// needs three products in place of four: S = (g₀ + g₁)·A(x₀ + x₁) + g₀·(B - A)x₁ - g₁·(A + B)x₀. The table of x lists
// its components in reverse, so both sides have the *parts* u₀ + u₁, u₀ and u₁. Otherwise the parts are the components.
#include "matrix.h"
#include "threads.h"

// The channels of one term in a row.
struct Run {
    Size start, channels, component_step, channel_step;
};

struct WideSide {
    Size width, copies, runs;
    const Run* run;
};

struct WideTables {
    Size dim, is_complex;
    WideSide out, in;
};

template <class T> struct WideCall {
    const WideTables* tables;
    Size samples, threads;
    const T *g, *x, *weight;
    T *by_g, *by_x, *by_weight;  // null if not wanted
};

namespace {

// Compiles `work` twice, as the compiler makes vectors only of a step that it knows.
template <class Work> INLINE void with_step(Size step, Work work) {
    if (step == 1) work(std::integral_constant<Size, 1>());
    else work(step);
}

template <class T> class Wide : WideCall<T>, WideTables {
    using Call = WideCall<T>;
    using Call::by_g, Call::by_weight, Call::by_x, Call::samples;
    static constexpr Size panel_width = registers / 8 * lanes<T>, line = 64 / sizeof(T);

    // Some channels of one run: where they are in a row, the first one's number among the copies, and their weights.
    struct Panel {
        Run run;
        Size copy, width, at;
    };
    const Size parts = is_complex ? 3 : dim, matrices = is_complex ? 3 : 1;

    // Rows whose stride is an even number of cache lines would share some of the cache's sets.
    static Size stride(const WideSide& side) { return (round_up(side.copies, line) / line | 1) * line; }

    std::vector<Panel> cut(const WideSide& side, Size depth, Size& size) const {
        std::vector<Panel> panels;
        for (Size r = 0, copy = 0; r < side.runs; ++r) {
            for (Run rest = side.run[r]; rest.channels > 0; rest.channels -= panel_width) {
                const Size count = std::min(panel_width, rest.channels), width = round_up(count, lanes<T>);
                const Run own = {rest.start, count, rest.component_step, rest.channel_step};
                panels.push_back({own, copy, width, reserve(size, matrices * depth * width)});
                rest.start += count * rest.channel_step, copy += count;
            }
        }
        return panels;
    }

    // Makes (matrices, depth, width) of the weights, in which two copies of the result's side lie `across` apart.
    void pack(const Panel& panel, Size depth, Size along, Size across, T* room) const {
        const Size size = depth * panel.width, count = panel.run.channels;
        for (Size k = 0; k < depth; ++k) {
            const T *a = this->weight + k * along + panel.copy * across, *b = a + in.copies;
            T* __restrict to = room + panel.at + k * panel.width;
            with_step(across, [&](auto step) {
                for (Size j = 0; j < count; ++j) to[j] = a[j * step];
                for (Size j = 0; is_complex && j < count; ++j)
                    to[size + j] = b[j * step] - to[j], to[2 * size + j] = -b[j * step] - to[j];
            });
            for (Size m = 0; m < matrices; ++m) std::fill(to + m * size + count, to + m * size + panel.width, T(0));
        }
    }

    // Copies some rows to (parts, count, stride).
    void stage(const WideSide& side, const T* rows, Size count, T* staged) const {
        const Size width = stride(side), size = count * width;
        for (Size n = 0; n < count; ++n) {
            T* __restrict to = staged + n * width;
            for (Size r = 0; r < side.runs; to += side.run[r++].channels) {
                const auto [start, channels, other, channel_step] = side.run[r];
                const T* from = rows + n * side.width + start;
                with_step(channel_step, [&, channels = channels, other = other](auto step) {
                    for (Size c = 0; is_complex && c < channels; ++c) {
                        const T u = from[c * step], v = from[other + c * step];
                        to[c] = u + v, to[size + c] = u, to[2 * size + c] = v;
                    }
                    for (Size p = 0; !is_complex && p < parts; ++p)
                        for (Size c = 0; c < channels; ++c) to[p * size + c] = from[p * other + c * step];
                });
            }
            for (Size p = 0; p < parts; ++p) std::fill_n(to + p * size, width - side.copies, T(0));
        }
    }

    // The transpose of that, for one panel's sums.
    void unstage(const Panel& panel, const T* sums, Size count, T* rows, Size row_width) const {
        const Size size = count * panel.width, channels = panel.run.channels, other = panel.run.component_step;
        with_step(panel.run.channel_step, [&](auto step) {
            for (Size n = 0; n < count; ++n) {
                const T* from = sums + n * panel.width;
                T* __restrict to = rows + n * row_width + panel.run.start;
                for (Size c = 0; is_complex && c < channels; ++c)
                    to[c * step] = from[c] + from[size + c], to[other + c * step] = from[c] + from[2 * size + c];
                for (Size p = 0; !is_complex && p < parts; ++p)
                    for (Size c = 0; c < channels; ++c) to[p * other + c * step] = from[p * size + c];
            }
        });
    }

    void multiply(const WideSide& from, const T* staged, Size count, const std::vector<Panel>& panels, const T* room,
                  T* sums, T* rows, Size row_width, Ahead& ahead) const {
        const Size height = count * parts / matrices, depth = from.copies;
        for (const Panel& panel : panels) {
            for (Size m = 0; m < matrices; ++m) {
                const T *left = staged + m * height * stride(from), *right = room + panel.at + m * depth * panel.width;
                T* result = sums + m * height * panel.width;
                const Size vectors = panel.width / lanes<T>;
                Gemm<T, true>{left, stride(from), 1, right, result, height, vectors, depth, false, panel.width, &ahead}
                    .run();
            }
            unstage(panel, sums, count, rows, row_width);
        }
    }

    void accumulate(const T* g, const T* x, Size count, T* sum, bool adds, Ahead& ahead) const {
        const Size depth = count * parts / matrices, width = stride(in),
                   vectors = round_up(in.copies, lanes<T>) / lanes<T>;
        for (Size m = 0; m < matrices; ++m, g += depth * stride(out), x += depth * width, sum += out.copies * width)
            Gemm<T, true>{g, 1, stride(out), x, sum, out.copies, vectors, depth, adds, width, &ahead}.run();
    }

    // Lists the memory of some samples that this irrep reads or writes.
    Ahead memory_of(Range rows, Range* list) const {
        Range* end = list;
        const auto add = [&](const T* data, const WideSide& side) {
            for (Size n = rows.first; data && n < rows.last; ++n) {
                for (const Run* run = side.run; run < side.run + side.runs; ++run) {
                    const T* first = data + n * side.width + run->start + std::min<Size>(run->component_step, 0);
                    *end++ = {reinterpret_cast<Size>(first) & ~63, reinterpret_cast<Size>(first + dim * run->channels)};
                }
            }
        };
        add(by_g, out), add(by_x, in);
        add(by_x || by_weight ? this->g : nullptr, out), add(by_g || by_weight ? this->x : nullptr, in);
        *end = {reinterpret_cast<Size>(list), Ahead::endless};
        return {list};
    }

    // Adds up some rows of the shares' sums.
    void collect(Range rows, const T* sums, Size shares, Size share_size) const {
        const Size size = out.copies * stride(in), width = in.copies, columns = width * (1 + is_complex);
        for (Size row = rows.first; row < rows.last; ++row) {
            T* __restrict to = by_weight + row * columns;
            std::fill_n(to, columns, T(0));
            for (Size share = 0; share < shares; ++share) {
                const T* from = sums + share * share_size + row * stride(in);
                for (Size c = 0; !is_complex && c < width; ++c) to[c] += from[c];
                for (Size c = 0; is_complex && c < width; ++c) {
                    to[c] += from[c] - from[size + c] - from[2 * size + c];
                    to[width + c] += from[size + c] - from[2 * size + c];
                }
            }
        }
    }

  public:
    explicit Wide(const Call& call) : Call(call), WideTables(*call.tables) {}

    void run() const {
        // Samples in a tile. Each matrix then has about 128 rows, in whole blocks of the registers.
        const Size most = std::max<Size>(6, 128 * matrices / parts / 6 * 6);
        const Size shares = std::clamp<Size>(samples / most, 1, this->threads), columns = in.copies * (1 + is_complex);
        Size size = 0, share_size = 0;
        const auto forward = by_g ? cut(out, in.copies, size) : std::vector<Panel>();
        const auto backward = by_x ? cut(in, out.copies, size) : std::vector<Panel>();
        const Size x_at = reserve(share_size, by_g || by_weight ? parts * most * stride(in) : 0);
        const Size g_at = reserve(share_size, by_x || by_weight ? parts * most * stride(out) : 0);
        const Size sums_at = reserve(share_size, parts * most * panel_width);
        const Size weight_at = reserve(share_size, by_weight ? matrices * out.copies * stride(in) : 0);
        const Size ranges = 2 * most * (out.runs + in.runs) + 1;
        const auto lists = uninitialized<Range>(shares * ranges);
        const Scratch scratch((size + shares * share_size) * sizeof(T));
        T* const room = static_cast<T*>(scratch.data);
        if (by_g) prefer_huge_pages(by_g, samples * out.width);
        if (by_x) prefer_huge_pages(by_x, samples * in.width);

        in_parallel(shares, [&](Size share) {
            for (size_t p = share; p < forward.size(); p += shares) pack(forward[p], in.copies, 1, columns, room);
            for (size_t p = share; p < backward.size(); p += shares) pack(backward[p], out.copies, columns, 1, room);
        });
        in_parallel(shares, [&](Size share) {
            T *own = room + size + share * share_size, *x = own + x_at, *g = own + g_at, *sums = own + sums_at;
            const Range mine = portion(samples, share, shares);
            for (Size first = mine.first; first < mine.last; first += most) {
                const Size count = std::min(most, mine.last - first);
                Ahead ahead = memory_of({first + count, std::min(first + 2 * most, mine.last)}, &lists[share * ranges]);
                if (by_g || by_weight) stage(in, this->x + first * in.width, count, x);
                if (by_g) multiply(in, x, count, forward, room, sums, by_g + first * out.width, out.width, ahead);
                if (by_x || by_weight) stage(out, this->g + first * out.width, count, g);
                if (by_weight) accumulate(g, x, count, own + weight_at, first > mine.first, ahead);
                if (by_x) multiply(out, g, count, backward, room, sums, by_x + first * in.width, in.width, ahead);
            }
        });
        if (!by_weight) return;
        in_parallel(shares, [&](Size share) {
            collect(portion(out.copies, share, shares), room + size + weight_at, samples ? shares : 0, share_size);
        });
    }
};

}  // namespace

EXPORT int wide_float32(const WideCall<float>* call) {
    return status_of([&] { Wide<float>(*call).run(); });
}
EXPORT int wide_float64(const WideCall<double>* call) {
    return status_of([&] { Wide<double>(*call).run(); });
}
