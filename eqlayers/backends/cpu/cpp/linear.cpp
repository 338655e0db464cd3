// The derivatives of S = Σ_n ⟨D_outᵀ g_n, W[kind n] D_inᵀ x_n⟩ by g, x and W.
//
// Layouts, channel counts and stages are only tables of a tile's slots, and a tile stays in the cache throughout.
#include "sorting.h"
#include "tiles.h"

// One irrep. Its slots run over copies, then components.
struct Block {
    Size dim, copies_out, copies_in, slot_out, slot_in;
};

template <class T> struct LinearTables {
    const Side<T>*out, *in;
    Size blocks;
    const Block* block;
};

// It is followed by the addresses of g, x and each block's W, and then of the results for those.
template <class T> struct LinearArguments {
    const LinearTables<T>* tables;
    Size samples, kinds, threads;
    const Size* kind;  // null if there is one
};

namespace {

constexpr Size most_private_bytes = 8 << 20, most_cached_bytes = 1 << 20;

template <class T> struct LinearCall : LinearTables<T>, LinearArguments<T> {
    const T *g, *x, *const *weight;
    T *by_g, *by_x, *const *by_weight;  // null if not wanted

    explicit LinearCall(const LinearArguments<T>* given) : LinearTables<T>(*given->tables), LinearArguments<T>(*given) {
        T *const *operand = reinterpret_cast<T* const*>(given + 1), *const *result = operand + 2 + this->blocks;
        g = operand[0], x = operand[1], weight = operand + 2;
        by_g = result[0], by_x = result[1], by_weight = result[2] ? result + 2 : nullptr;
    }
};

struct Tile {
    const Size* sample;
    Size count, kind;
    Size sum;     // the accumulator of its weight gradient
    bool begins;  // whether it is the first to write there
};

template <int slot_size, class T> class Linear : LinearCall<T> {
    using Call = LinearCall<T>;
    using Call::block, Call::blocks, Call::by_g, Call::by_weight, Call::by_x, Call::in, Call::out;

    std::vector<Tile> tiles;
    std::vector<Size> sum_kind;          // of each accumulator, in rising order
    std::vector<Size> sum_start = {0};   // of each block in an accumulator, whose rows are padded
    std::vector<T*> turned;              // Wᵀ of each block, if it has been made
    std::vector<Size> transposed_start;  // of each block's xᵀ, in a share's room for them
    Size shares = 1, transposed_size = 0;
    // Each share sums its own gradient of the weights, unless that takes much memory. Then the shares take one tile
    // each, and together add those to a single sum.
    bool in_rounds = false;

    // Rows whose stride is a large power of two would share a few of the cache's sets.
    static Size spread(Size count) {
        const Size whole = round_up(count, lanes<T>);
        return whole * sizeof(T) % 1024 ? whole : whole + 64 / sizeof(T);
    }
    static Size padded(const Block& b) { return spread(b.copies_in); }
    Size first_tile(Size share) const { return Size(tiles.size()) * share / shares; }

    void plan(const Sorted& sorted) {
        for (Size kind = 0; kind < this->kinds; ++kind) {
            for (Size first = sorted.start[kind], end = sorted.start[kind + 1]; first < end; first += slot_size)
                tiles.push_back({&sorted.order[first], std::min<Size>(end - first, slot_size), kind, 0, false});
        }
        shares = std::clamp<Size>(tiles.size(), 1, this->threads);
        for (Size i = 0; by_weight && i < blocks; ++i)
            sum_start.push_back(sum_start.back() + block[i].copies_out * padded(block[i]));
        in_rounds = (shares - 1) * sum_start.back() * Size(sizeof(T)) > most_private_bytes;
        for (Size share = 0; share < shares; ++share) {
            for (Size t = first_tile(share); t < first_tile(share + 1); ++t) {
                tiles[t].begins = t == (in_rounds ? 0 : first_tile(share)) || tiles[t].kind != tiles[t - 1].kind;
                if (tiles[t].begins) sum_kind.push_back(tiles[t].kind);
                tiles[t].sum = sum_kind.size() - 1;
            }
        }
        for (Size i = 0; by_weight && i < blocks; ++i) {
            transposed_start.push_back(in_rounds ? transposed_size : 0);
            const Size size = block[i].dim * slot_size * padded(block[i]);
            transposed_size = std::max(transposed_size, transposed_start[i] + size);
        }
    }

    // The room for Wᵀ, where it pays: a column of W whose stride is a large power of two thrashes the cache.
    Size turned_size(const Block& b) const {
        const bool pays = by_x && this->kinds == 1 && tiles.size() >= 4 && b.copies_in % 64 == 0;
        return pays ? b.copies_in * spread(b.copies_out) : 0;
    }

    void turn(Size share) const {
        for (Size i = 0; i < blocks; ++i) {
            const Block& b = block[i];
            const auto [first, last] = portion(b.copies_in / lanes<T>, share, shares);
            if (turned[i])
                transpose_padded(this->weight[i], b.copies_out, b.copies_in, {first * lanes<T>, last * lanes<T>},
                                 turned[i], spread(b.copies_out));
        }
    }

    // Adds a tile's g xᵀ to some rows of a block's sum.
    void accumulate(const Tile& tile, Size i, Range rows, const T* g, const T* transposed, T* sums) const {
        const Block& b = block[i];
        const Size width = b.dim * slot_size;
        const T* left = g + b.slot_out * slot_size + rows.first * width;
        T* sum = sums + tile.sum * sum_start.back() + sum_start[i] + rows.first * padded(b);
        const Size height = rows.last - rows.first, vectors = padded(b) / lanes<T>;
        Gemm<T>{left, width, 1, transposed + transposed_start[i], sum, height, vectors, width, !tile.begins}.run();
    }

    void run_tile(const Tile& tile, T* x, T* g, T* y, T* transposed, T* sums) const {
        const auto rows = [&](auto* data, const Side<T>& side) {
            return [data, dim = side.dim, sample = tile.sample](Size number) { return data + sample[number] * dim; };
        };
        if (by_g || by_weight) analyze<slot_size>(*in, tile.count, false, rows(this->x, *in), x);
        if (by_x || by_weight) analyze<slot_size>(*out, tile.count, false, rows(this->g, *out), g);
        for (Size i = 0; i < blocks; ++i) {
            const Block& b = block[i];
            const T* weight = this->weight[i] + tile.kind * b.copies_out * b.copies_in;
            const Size width = b.dim * slot_size, vectors = width / lanes<T>;
            const Size at_in = b.slot_in * slot_size, at_out = b.slot_out * slot_size;
            if (by_weight) {
                transpose_padded(x + at_in, b.copies_in, width, {0, width}, transposed + transposed_start[i],
                                 padded(b));
                if (!in_rounds) accumulate(tile, i, {0, b.copies_out}, g, transposed, sums);
            }
            if (by_g)
                Gemm<T>{weight, b.copies_in, 1, x + at_in, y + at_out, b.copies_out, vectors, b.copies_in, false}.run();
            if (by_x) {
                const Size row = turned[i] ? spread(b.copies_out) : 1, column = turned[i] ? 1 : b.copies_in;
                Gemm<T>{turned[i] ? turned[i] : weight,
                        row,
                        column,
                        g + at_out,
                        x + at_in,
                        b.copies_in,
                        vectors,
                        b.copies_out,
                        false}
                    .run();
            }
        }
        if (by_g) synthesize<slot_size>(*out, tile.count, false, rows(by_g, *out), y);
        if (by_x) synthesize<slot_size>(*in, tile.count, false, rows(by_x, *in), x);
    }

    // Adds up the accumulators of each kind. A share takes some rows of each matrix.
    void collect(Size share, const T* sums) const {
        for (Size kind = 0; kind < this->kinds; ++kind) {
            const auto [first, last] = std::equal_range(sum_kind.begin(), sum_kind.end(), kind);
            for (Size i = 0; i < blocks; ++i) {
                const Size height = block[i].copies_out, width = block[i].copies_in;
                for (Size row = height * share / shares; row < height * (share + 1) / shares; ++row) {
                    T* to = by_weight[i] + (kind * height + row) * width;
                    if (first == last) std::fill_n(to, width, T(0));
                    for (auto sum = first; sum < last; ++sum) {
                        const T* from =
                            sums + (sum - sum_kind.begin()) * sum_start.back() + sum_start[i] + row * padded(block[i]);
                        if (sum == first) std::copy_n(from, width, to);
                        else
                            for (Size column = 0; column < width; ++column) to[column] += from[column];
                    }
                }
            }
        }
    }

  public:
    explicit Linear(const Call& call) : Call(call) {}

    void run() {
        const Size samples = this->samples;
        const Sorted sorted(this->kind, samples, this->kinds, this->threads);
        plan(sorted);
        if (by_g) prefer_huge_pages(by_g, samples * out->dim);
        if (by_x) prefer_huge_pages(by_x, samples * in->dim);

        // Results overwrite their own operand's slots, unless g is needed after its result is made.
        const Size in_size = in->slots * slot_size, out_size = out->slots * slot_size;
        const Size y_start = in_size + (by_g && (by_x || in_rounds) ? out_size : 0);
        const Size share_size = y_start + out_size + transposed_size;
        const Size sums_size = sum_kind.size() * sum_start.back();
        Size size = shares * share_size + sums_size;
        for (Size i = 0; i < blocks; ++i) size += turned_size(block[i]);
        const Scratch scratch(size * sizeof(T));
        T *sums = static_cast<T*>(scratch.data) + shares * share_size, *room = sums + sums_size;
        for (Size i = 0; i < blocks; room += turned_size(block[i++]))
            turned.push_back(turned_size(block[i]) ? room : nullptr);
        if (room != sums + sums_size) in_parallel(shares, [&](Size share) { turn(share); });

        const auto own = [&](Size share) { return static_cast<T*>(scratch.data) + share * share_size; };
        const auto run_on = [&](Size share, Size t) {
            T* x = own(share);
            run_tile(tiles[t], x, x + in_size, x + y_start, x + y_start + out_size, sums);
        };
        if (!in_rounds) {
            in_parallel(shares, [&](Size share) {
                for (Size t = first_tile(share); t < first_tile(share + 1); ++t) run_on(share, t);
            });
        }
        for (Size first = 0; in_rounds && first < Size(tiles.size()); first += shares) {
            const Size count = std::min<Size>(shares, tiles.size() - first);
            in_parallel(count, [&](Size share) { run_on(share, first + share); });
            in_parallel(shares, [&](Size share) {
                for (Size i = 0; i < blocks; ++i) {
                    const Range rows = portion(block[i].copies_out, share, shares);
                    for (Size t = 0; t < count; ++t)
                        accumulate(tiles[first + t], i, rows, own(t) + in_size, own(t) + y_start + out_size, sums);
                }
            });
        }
        if (by_weight) in_parallel(shares, [&](Size share) { collect(share, sums); });
    }
};

// Tiles of two vectors suit the GEMM best, unless a fifth more of their lanes would be empty or waiting. Weights that
// outgrow the cache are read once for each tile, and get wider ones.
template <class T> void linear(const LinearCall<T>& call) {
    const auto rounds = [&](Size tile) { return round_up(call.samples, call.kinds * call.threads * tile); };
    Size weights = 0;
    for (Size i = 0; i < call.blocks; ++i) weights += call.block[i].copies_out * call.block[i].copies_in;
    constexpr int wide = 256 / sizeof(T);
    if (weights * sizeof(T) > most_cached_bytes && 8 * rounds(lanes<T>) > 7 * rounds(wide)) Linear<wide, T>(call).run();
    else if (5 * rounds(lanes<T>) > 4 * rounds(2 * lanes<T>)) Linear<2 * lanes<T>, T>(call).run();
    else Linear<lanes<T>, T>(call).run();
}

}  // namespace

EXPORT int linear_float32(const LinearArguments<float>* call) {
    return status_of([&] { linear(LinearCall(call)); });
}
EXPORT int linear_float64(const LinearArguments<double>* call) {
    return status_of([&] { linear(LinearCall(call)); });
}
