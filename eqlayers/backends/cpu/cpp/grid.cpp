// A convolution on a grid, as stencils, couplings and one matrix for each irrep of the result. Lanes hold channels.
//
// All three run on a tile of voxels, so nothing is stored for a tap or a stencil. The gradient by the input is such a
// convolution too, of the output's gradient. Either gives the gradient by the weights, with the `other` field.
#include "matrix.h"
#include "staging.h"
#include "threads.h"

template <class T> struct Shell {
    Size taps, stencils;
    const Offset* tap;
    const T* value;  // (taps, stencils)
};

// One irrep of the result. Its coupled features are (dim, depth), and it is (dim, width) in a staged row.
template <class T> struct Mix {
    Size dim, depth, width;
    // The coupled features are made a *piece* at a time. Each has a number of vectors and of terms.
    Size pieces;
    const Offset *piece, *from;
    const T* value;
};

template <class T> struct GridTables {
    Layout source, result;
    Size shells;
    const Shell<T>* shell;
    Size mixes;
    const Mix<T>* mix;
};

// A grid of the plane has a first axis of one point.
struct GridAxis {
    Size sources, results, kernel;
    const Size* source;  // (results, kernel): the point that each tap reads, or -1
};

template <class T> struct GridCall {
    const GridTables<T>* tables;
    GridAxis axis[3];
    Size batch, threads;
    const T *field, *other, *weight;  // the weights are (depth, width) for each mix
    T *by_other, *by_weight;          // null if not wanted
};

namespace {

constexpr Size tile_bytes = 384 << 10;

template <class T> class Grid : GridCall<T>, GridTables<T> {
    using Call = GridCall<T>;
    using Tables = GridTables<T>;
    using Call::axis, Call::by_other, Call::by_weight, Tables::mix, Tables::mixes, Tables::result, Tables::source;

    struct Tap {
        const T *row, *value;
    };
    Size tile = 0, coupled_size = 0, weights = 0, stencils = 0;

    template <int count, int vectors>
    static INLINE void sum_taps(const Tap* taps, Size present, Size stencil, Size column, T* to, Size width) {
        Vector<T> sum[count][vectors] = {};
        for (const Tap* tap = taps; tap < taps + present; ++tap) {
            Vector<T> factor[vectors];
            EACH (v, vectors) factor[v] = load(tap->row + column + v * lanes<T>);
            EACH (s, count)
                EACH (v, vectors) sum[s][v] += tap->value[stencil + s] * factor[v];
        }
        EACH (s, count)
            EACH (v, vectors) store(to + (stencil + s) * width + column + v * lanes<T>, sum[s][v]);
    }

    template <int count, int vectors>
    static void some_stencils(const Tap* taps, Size present, Range stencils, Size column, T* to, Size width) {
        for (; stencils.first + count <= stencils.last; stencils.first += count)
            sum_taps<count, vectors>(taps, present, stencils.first, column, to, width);
        if constexpr (count > 1) some_stencils<count - 1, vectors>(taps, present, stencils, column, to, width);
    }

    template <int vectors>
    static void some_columns(const Tap* taps, Size present, Size count, Size column, T* to, Size width) {
        for (; column + vectors * lanes<T> <= width; column += vectors * lanes<T>)
            some_stencils<5, vectors>(taps, present, {0, count}, column, to, width);
        if constexpr (vectors > 1) some_columns<vectors / 2>(taps, present, count, column, to, width);
    }

    // Gives a staged row for each stencil.
    void apply_stencils(Size voxel, const T* staged, const T** row, Tap* taps, T* to) const {
        const Size* points[3];
        for (int a = 2; a >= 0; voxel /= axis[a--].results)
            points[a] = axis[a].source + voxel % axis[a].results * axis[a].kernel;
        const Size width = source.staged_width;
        for (Size i = 0, tap = 0; i < axis[0].kernel; ++i) {
            for (Size j = 0; j < axis[1].kernel; ++j) {
                const Size x = points[0][i], y = points[1][j],
                           line = (voxel * axis[0].sources + x) * axis[1].sources + y;
                for (Size k = 0; k < axis[2].kernel; ++k) {
                    const Size z = points[2][k];
                    row[tap++] = (x | y | z) < 0 ? nullptr : staged + (line * axis[2].sources + z) * width;
                }
            }
        }
        for (const Shell<T>* shell = this->shell; shell < this->shell + this->shells; to += shell++->stencils * width) {
            Size present = 0;
            for (Size t = 0; t < shell->taps; ++t) {
                taps[present] = {row[shell->tap[t]], shell->value + t * shell->stencils};
                present += taps[present].row != nullptr;
            }
            some_columns<registers / 8>(taps, present, shell->stencils, 0, to, width);
        }
    }

    template <int vectors>
    static INLINE void sum_terms(const T* rows, const Offset* from, const T* value, Size terms, Size left, T* to) {
        for (; left >= vectors; left -= vectors, rows += vectors * lanes<T>, to += vectors * lanes<T>) {
            Vector<T> sum[vectors] = {};
            for (Size t = 0; t < terms; ++t)
                EACH (v, vectors) sum[v] += value[t] * load(rows + from[t] + v * lanes<T>);
            EACH (v, vectors) store(to + v * lanes<T>, sum[v]);
        }
        if constexpr (vectors > 1) sum_terms<vectors / 2>(rows, from, value, terms, left, to);
    }

    static APART void couple(Mix<T> m, const T* rows, T* to) {
        for (; m.pieces > 0; --m.pieces, m.piece += 2) {
            const Size vectors = m.piece[0], terms = m.piece[1];
            sum_terms<4>(rows, m.from, m.value, terms, vectors, to);
            m.from += terms, m.value += terms, to += vectors * lanes<T>;
        }
    }

    // Copies between a staged row of the result, and a tile that is (mixes, voxels, dim, width).
    template <bool to_tile> void regroup(T* row, T* tile_rows, Size voxel) const {
        for (const Mix<T>* m = mix; m < mix + mixes; ++m) {
            const Size size = m->dim * m->width;
            T* place = tile_rows + voxel * size;
            for (Size i = 0; i < size; i += lanes<T>)
                store((to_tile ? place : row) + i, load((to_tile ? row : place) + i));
            row += size, tile_rows += tile * size;
        }
    }

    // Calls work(mix, its coupled features, its rows of the result, the start of its weights) for each mix.
    template <class Work> void for_each_mix(T* coupled, T* rows, Work work) const {
        Size weight = 0;
        for (const Mix<T>* m = mix; m < mix + mixes; ++m) {
            work(*m, coupled, rows, weight);
            coupled += tile * m->dim * m->depth, rows += tile * m->dim * m->width, weight += m->depth * m->width;
        }
    }

    void mix_tile(Size first, Size count, T* coupled, T* rows, T* row, T* sums) const {
        for (Size n = 0; by_weight && n < count; ++n) {
            stage(result, this->other + (first + n) * result.width, row);
            regroup<true>(row, rows, n);
        }
        for_each_mix(coupled, rows, [&](const Mix<T>& m, const T* features, T* own, Size at) {
            const Size height = count * m.dim, vectors = m.width / lanes<T>;
            if (by_weight) Gemm<T>{features, 1, m.depth, own, sums + at, m.depth, vectors, height, true}.run();
            if (by_other) Gemm<T>{features, m.depth, 1, this->weight + at, own, height, vectors, m.depth, false}.run();
        });
        for (Size n = 0; by_other && n < count; ++n) {
            regroup<false>(row, rows, n);
            unstage(result, row, by_other + (first + n) * result.width);
        }
    }

  public:
    explicit Grid(const Call& call) : Call(call), Tables(*call.tables) {
        for (const Mix<T>* m = mix; m < mix + mixes; ++m)
            coupled_size += m->dim * m->depth, weights += m->depth * m->width;
        for (Size s = 0; s < this->shells; ++s) stencils += this->shell[s].stencils;
        tile = std::clamp<Size>(tile_bytes / (coupled_size * sizeof(T)) / 24 * 24, 24, 96);
    }

    void run() const {
        Size sources = this->batch, voxels = this->batch, taps = 1, size = 0, share_size = 0;
        for (const GridAxis& each : axis) sources *= each.sources, voxels *= each.results, taps *= each.kernel;
        const Size shares = std::clamp<Size>(voxels / tile, 1, this->threads);
        reserve(size, sources * source.staged_width);
        const Size stencils_at = reserve(share_size, stencils * source.staged_width);
        const Size coupled_at = reserve(share_size, tile * coupled_size);
        const Size rows_at = reserve(share_size, tile * result.staged_width);
        const Size row_at = reserve(share_size, result.staged_width),
                   sums_at = reserve(share_size, by_weight ? weights : 0);
        const Scratch scratch((size + shares * share_size) * sizeof(T));
        T* const staged = static_cast<T*>(scratch.data);
        const Size pointers = taps + 16;  // so that no two shares write to one cache line
        const auto tap_rows = uninitialized<const T*>(shares * pointers);
        const auto present = uninitialized<Tap>(shares * pointers);
        if (by_other) prefer_huge_pages(by_other, voxels * result.width);

        in_parallel(shares, [&](Size share) {
            const Range mine = portion(sources, share, shares);
            for (Size n = mine.first; n < mine.last; ++n)
                stage(source, this->field + n * source.width, staged + n * source.staged_width);
        });
        in_parallel(shares, [&](Size share) {
            T* own = staged + size + share * share_size;
            std::fill_n(own + sums_at, by_weight ? weights : 0, T(0));
            const Range mine = portion(voxels, share, shares);
            for (Size first = mine.first; first < mine.last; first += tile) {
                const Size count = std::min(tile, mine.last - first);
                for (Size n = 0; n < count; ++n) {
                    apply_stencils(first + n, staged, &tap_rows[share * pointers], &present[share * pointers],
                                   own + stencils_at);
                    for_each_mix(own + coupled_at, own + rows_at, [&](const Mix<T>& m, T* features, T*, Size) {
                        couple(m, own + stencils_at, features + n * m.dim * m.depth);
                    });
                }
                mix_tile(first, count, own + coupled_at, own + rows_at, own + row_at, own + sums_at);
            }
        });
        if (!by_weight) return;
        in_parallel(shares, [&](Size share) {
            const auto [first, last] = portion(weights, share, shares);
            std::fill(by_weight + first, by_weight + last, T(0));
            for (Size s = 0; s < shares; ++s)
                add_scaled<T>(staged + size + s * share_size + sums_at + first, 1, last - first, by_weight + first);
        });
    }
};

}  // namespace

EXPORT int grid_float32(const GridCall<float>* call) {
    return status_of([&] { Grid<float>(*call).run(); });
}
EXPORT int grid_float64(const GridCall<double>* call) {
    return status_of([&] { Grid<double>(*call).run(); });
}
