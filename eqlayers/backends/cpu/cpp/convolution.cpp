// The derivatives of S = Σ_edges Σ_paths Σ_ijk c_pijk · g[target, k] · x[source, i] · y[edge, j] · w[edge, p], over
// channels. All channels share y.
//
// So the sum over a node's edges, Σ_e (w x_i) y_j, is a small dense matrix product, and the sparse c is applied once
// for each node. The weights are made for a block of edges and a *tile* of channels at a time, and stay in the cache.
#include "matrix.h"
#include "sorting.h"
#include "staging.h"

constexpr int most_harmonics = 7;

// g's part at `at` meets a strip's harmonic number `j`.
struct Term {
    Offset j, at;
    double value;
};

// One part of x in one path, and the parts of y that it couples with.
struct Strip {
    Offset x, harmonics, y[most_harmonics], first_term, terms;
};

struct Path {
    Offset column, channels;  // of its weights
    Offset first_strip, strips;
};

// Where an edge's weights come from.
enum Source : Size {
    stored,    // its row of `features`
    factored,  // its row of `features`, times `matrix`
    // Its row of `features`, times the rows of `matrix` from its `first_row` on: a spline. The matrix is already in
    // tiles, and `by_features` is the derivative along `slopes`.
    tabulated,
};

template <class T> struct ConvolutionCall {
    const Layout *out, *in, *harmonic;
    Size harmonic_parts, paths;
    const Path* path;
    const Strip* strip;
    const Term* term;
    Size weights;
    Source kind;
    Size depth, rows;  // the columns of `features`, and the rows of `matrix`
    Size targets, sources, edges, threads;
    const Size *source, *target, *first_row;
    const T *g, *x, *y, *features, *matrix, *slopes;
    T *by_g, *by_x, *by_y, *by_features, *by_matrix;  // null if not wanted
};

namespace {

constexpr int tile_vectors = 2;
template <class T> constexpr int table_depth = sizeof(T) == 4 ? 6 : 10;
// A block takes whole nodes until it has `enough_edges`. Only a node with over `most_edges` is split.
constexpr Size enough_edges = 40, most_edges = 128, most_runs = 16;
// What all shares together may hold of x's gradient before they add it to the result.
constexpr Size private_bytes = 16 << 20;

// The edges of one node in a block.
template <class T> struct Run {
    Size node, first, last;
    bool ends;  // whether these are the node's last
    const T* g;
    T* by_g;
};

// One strip, one tile and one run. Per-edge arrays begin at the run's first edge.
template <class T> struct Step {
    const Strip& strip;
    const Term* term;
    Size edges, channel, y_width;
    const T* const* x;
    T* const* by_x;
    const T *y, *w, *g;
    T *by_y, *by_w, *by_g;
    bool is_first;  // to write `by_w`
};

template <int b, int n, class T> APART void forward(const Step<T>& step) {
    const Size x_at = step.strip.x + step.channel, y_width = step.y_width;
    Size at[b];
    EACH (j, b) at[j] = step.strip.y[j];
    Vector<T> sum[b][n] = {};
    const T *y = step.y, *w = step.w;
    for (const T *const *x = step.x, *const *end = x + step.edges; x < end; ++x, y += y_width, w += n * lanes<T>) {
        Vector<T> product[n];
        EACH (v, n) product[v] = load(w + v * lanes<T>) * load(*x + x_at + v * lanes<T>);
        EACH (j, b)
            EACH (v, n) sum[j][v] += y[at[j]] * product[v];
    }
    alignas(vector_bytes) T kept[b][n][lanes<T>];  // the terms pick from these at run time
    EACH (j, b)
        EACH (v, n) store(kept[j][v], sum[j][v]);
    T* out = step.by_g + step.channel;
    for (const Term *term = step.term, *end = term + step.strip.terms; term < end; ++term) {
        const T value = term->value;
        T* to = out + term->at;
        const auto& from = kept[term->j];
        EACH (v, n) store(to + v * lanes<T>, load(to + v * lanes<T>) + value * load(from[v]));
    }
}

template <int b, int n, bool for_y, class T> APART void backward(const Step<T>& step) {
    alignas(vector_bytes) T kept[b][n][lanes<T>];
    EACH (j, b)
        EACH (v, n) store(kept[j][v], Vector<T>{});
    for (const Term *term = step.term, *end = term + step.strip.terms; term < end; ++term) {
        const T value = term->value;
        const T* from = step.g + step.channel + term->at;
        auto& to = kept[term->j];
        EACH (v, n) store(to[v], load(to[v]) + value * load(from + v * lanes<T>));
    }
    Vector<T> coupled[b][n];
    Size at[b];
    EACH (j, b) {
        at[j] = step.strip.y[j];
        EACH (v, n) coupled[j][v] = load(kept[j][v]);
    }
    const Size x_at = step.strip.x + step.channel, y_width = step.y_width, edges = step.edges;
    const T *y = step.y, *const w = step.w, *const *x = step.x;
    T *const by_w = step.by_w, *const by_y = step.by_y, *const *by_x = step.by_x;
    const bool is_first = step.is_first;
    for (Size e = 0; e < edges; ++e, y += y_width) {
        Vector<T> pull[n], feature[n], weight[n];
        EACH (v, n) {
            feature[v] = load(x[e] + x_at + v * lanes<T>);
            weight[v] = load(w + (e * n + v) * lanes<T>);
            pull[v] = y[at[0]] * coupled[0][v];
        }
        EACH (j, b - 1)
            EACH (v, n) pull[v] += y[at[j + 1]] * coupled[j + 1][v];
        if (by_w && is_first) {
            EACH (v, n) store(by_w + (e * n + v) * lanes<T>, pull[v] * feature[v]);
        } else if (by_w) {
            T* to = by_w + e * n * lanes<T>;
            EACH (v, n) store(to + v * lanes<T>, load(to + v * lanes<T>) + pull[v] * feature[v]);
        }
        if (by_x) {
            T* to = by_x[e] + x_at;
            EACH (v, n) store(to + v * lanes<T>, load(to + v * lanes<T>) + pull[v] * weight[v]);
        }
        if constexpr (for_y) {
            EACH (v, n) feature[v] *= weight[v];
            T* row = by_y + e * y_width * lanes<T>;
            EACH (j, b) {
                Vector<T> sum = load(row + at[j] * lanes<T>);
                EACH (v, n) sum += feature[v] * coupled[j][v];
                store(row + at[j] * lanes<T>, sum);
            }
        }
    }
}

template <int n, int b = most_harmonics, class T> INLINE void run_step(const Step<T>& step) {
    if constexpr (b > 1)
        if (step.strip.harmonics < b) return run_step<n, b - 1>(step);
    if (step.by_g) forward<b, n>(step);
    if (step.by_y) backward<b, n, true>(step);
    else if (step.by_x || step.by_w) backward<b, n, false>(step);
}

// Copies up to `n` vectors, and fills up with zeros.
template <int n, class T> INLINE void copy_tile(const T* from, Size count, T* to) {
    if (count == n * lanes<T>) {
        EACH (v, n) store(to + v * lanes<T>, load(from + v * lanes<T>));
    } else std::fill(std::copy_n(from, count, to), to + n * lanes<T>, T(0));
}

struct Tile {
    const Path* path;
    Size channel, count, vectors;
    Size column() const { return path->column + channel; }
};

template <class T> class Convolution : ConvolutionCall<T> {
    using Call = ConvolutionCall<T>;
    using Call::by_features, Call::by_g, Call::by_matrix, Call::by_x, Call::by_y, Call::depth, Call::edges;
    using Call::harmonic, Call::in, Call::kind, Call::out, Call::rows, Call::threads;
    static constexpr Size tile_size = tile_vectors * lanes<T>;

    // A share's nodes, how far it has come, and its own memory.
    struct Share {
        Range nodes;
        Size position;
        T *y, *by_y, *w, *w_slope, *by_w, *features, *slopes, *by_features, *g, *by_g, *by_matrix;
        // Its gradient of x has a slot for each source met in this round. `slot_of` is a cache, by a source's last
        // bits.
        T* by_x;
        Size slots;
        Size *source_of, *slot_of;
        char apart[64];  // from the next share's cache line
    };

    struct Block {
        Size edges, runs;
        const Size* edge;
        Run<T> run[most_runs];
        const T* x[most_edges];
        T* by_x[most_edges];
        Size table_at[most_edges];
    };

    const Sorted sorted;
    const std::unique_ptr<Size[]> source_of_edge, first_rows;
    std::vector<Tile> tiles;
    std::vector<Share> share;
    Size shares, capacity, cache_size = 1, x_width, y_width, padded_depth, result_depth;
    T *staged_x, *x_sum, *tiled, *turned;  // the last two: the matrix in tiles, and each tile transposed
    bool needs_w, needs_g, for_w;

    // Lays the scratch memory out from `memory`, and gives its size.
    Size lay_out(T* memory) {
        Size size = 0;
        const auto take = [&](bool is_needed, Size count) {
            const Size start = reserve(size, is_needed ? count : 0);
            return memory && is_needed ? memory + start : nullptr;
        };
        const Size matrix_size = tiles.size() * tile_size * padded_depth;
        staged_x = take(true, this->sources * x_width);
        x_sum = take(by_x, this->sources * x_width);
        tiled = take(kind == factored && (needs_w || by_features), matrix_size);
        turned = take(kind == factored && by_features, matrix_size);
        for (Share& own : share) {
            own.y = take(true, most_edges * y_width + harmonic->staged_width);
            own.by_y = take(by_y, most_edges * y_width * lanes<T>);
            own.w = take(true, most_edges * tile_size);
            own.w_slope = take(kind == tabulated && by_features, most_edges * tile_size);
            own.by_w = take(for_w, most_edges * tile_size);
            own.features = take(kind != stored, most_edges * depth);
            own.slopes = take(kind == tabulated && by_features, most_edges * depth);
            own.by_features = take(kind != stored && by_features, most_edges * result_depth);
            own.g = take(needs_g && out->moves, most_runs * out->staged_width);
            own.by_g = take(by_g && out->moves, most_runs * out->staged_width);
            own.by_matrix = take(by_matrix, matrix_size);
            own.by_x = take(by_x, capacity * x_width);
        }
        return size;
    }

    void plan() {
        Size work = 0;
        for (const Path* path = this->path; path < this->path + this->paths; ++path) {
            for (Size channel = 0; channel < path->channels; channel += tile_size) {
                const Size count = std::min(tile_size, path->channels - channel);
                tiles.push_back({path, channel, count, (count + lanes<T> - 1) / lanes<T>});
                work += edges * (path->strips + (kind == factored ? depth / 4 : 1));
            }
        }
        shares = std::clamp<Size>(std::min(work / 2048, edges / enough_edges), 1, threads);
        share.resize(shares);
        for_w = by_features || by_matrix, needs_w = by_g || by_x || by_y, needs_g = by_x || by_y || for_w;
        // Odd strides spread the rows over the cache's sets.
        x_width = (round_up(in->staged_width, tile_size) / tile_size | 1) * tile_size;
        y_width = this->harmonic_parts | 1;
        padded_depth = round_up(depth, lanes<T>);
        result_depth = kind == factored ? padded_depth : lanes<T>;
        capacity = std::max(most_edges, std::min<Size>(edges, private_bytes / (shares * x_width * sizeof(T))));
        while (by_x && cache_size < std::min(capacity, this->sources)) cache_size *= 2;
    }

    void prepare(Size number) {
        Share& own = share[number];
        own.nodes = sorted.keys_of(number, shares);
        own.position = sorted.start[own.nodes.first];
        if (by_x) std::fill_n(own.slot_of, cache_size, 0);
        if (by_matrix) std::fill_n(own.by_matrix, tiles.size() * tile_size * padded_depth, T(0));
        if (!needs_w) std::fill_n(own.w, most_edges * tile_size, T(0));
        const auto [first, last] = portion(this->sources, number, shares);
        for (Size node = first; node < last; ++node) {
            if (this->x) stage(*in, this->x + node * in->width, staged_x + node * x_width);
            else std::fill_n(staged_x + node * x_width, x_width, T(0));
            if (by_x) std::fill_n(x_sum + node * x_width, x_width, T(0));
        }
        const auto [first_tile, last_tile] = portion(tiles.size(), number, shares);
        for (Size t = first_tile; t < last_tile && tiled; ++t) {
            const Size width = tiles[t].vectors * lanes<T>, at = t * tile_size * padded_depth;
            T* to = tiled + at;
            for (Size k = 0; k < depth; ++k) {
                const T* from = this->matrix + k * this->weights + tiles[t].column();
                if (width == tile_size) copy_tile<tile_vectors>(from, tiles[t].count, to + k * width);
                else copy_tile<1>(from, tiles[t].count, to + k * width);
            }
            if (turned) transpose_padded(to, depth, width, {0, width}, turned + at, padded_depth);
        }
    }

    // Takes the share's next nodes, with at most `room` edges. False if there are none, or the first does not fit.
    bool take_nodes(Share& own, Size room, Block& block) const {
        block.edge = sorted.order.get() + own.position, block.edges = block.runs = 0;
        while (own.nodes.first < own.nodes.last && block.runs < most_runs && block.edges < enough_edges) {
            const Size node = own.nodes.first, left = sorted.start[node + 1] - own.position;
            const Size count = std::min(left, most_edges), at = block.runs * out->staged_width;
            if (count > room - block.edges || (block.runs && block.edges + left > most_edges)) break;
            Run<T>& run =
                block.run[block.runs++] = {node, block.edges, block.edges + count, count == left, nullptr, nullptr};
            if (needs_g) run.g = out->moves ? own.g + at : this->g + node * out->width;
            if (needs_g && out->moves && count) stage(*out, this->g + node * out->width, own.g + at);
            // A node that is split has too many edges to follow another, so its sum stays in the first place.
            if (by_g) run.by_g = out->moves ? own.by_g + at : by_g + node * out->width;
            if (by_g && own.position == sorted.start[node]) std::fill_n(run.by_g, out->staged_width, T(0));
            block.edges += count, own.position += count, own.nodes.first += run.ends;
            if (!run.ends) break;
        }
        return block.runs;
    }

    T* slot_for(Share& own, Size source) const {
        Size& slot = own.slot_of[source & (cache_size - 1)];
        if (slot >= own.slots || own.source_of[slot] != source) {
            own.source_of[slot = own.slots++] = source;
            std::fill_n(own.by_x + slot * x_width, in->staged_width, T(0));
        }
        return own.by_x + slot * x_width;
    }

    // Edges come in any order, so the processor cannot foresee their rows.
    void prefetch_edge(Size edge) const {
        const Size ahead = std::min(depth, 2 * tile_size);
        __builtin_prefetch(source_of_edge.get() + edge);
        if (this->y) __builtin_prefetch(this->y + edge * harmonic->width);
        for (Size k = 0; k < ahead; k += 64 / sizeof(T)) {
            if (this->features) __builtin_prefetch(this->features + edge * depth + k);
            if (by_features && kind != tabulated) __builtin_prefetch(by_features + edge * depth + k, 1);
        }
    }

    APART void gather(Share& own, Block& block) const {
        const Size left = sorted.order.get() + edges - block.edge;
        for (Size e = 0; e < block.edges; ++e) {
            const Size edge = block.edge[e];
            if (e + block.edges < left) prefetch_edge(block.edge[e + block.edges]);
            block.x[e] = staged_x + source_of_edge[edge] * x_width;
            if (by_x) block.by_x[e] = slot_for(own, source_of_edge[edge]);
            if (this->y) stage(*harmonic, this->y + edge * harmonic->width, own.y + e * y_width);
            else std::fill_n(own.y + e * y_width, y_width, T(0));
            if (own.features && this->features)
                std::copy_n(this->features + edge * depth, depth, own.features + e * depth);
            if (own.slopes) std::copy_n(this->slopes + edge * depth, depth, own.slopes + e * depth);
            if (kind == tabulated) block.table_at[e] = first_rows[edge] * tile_size;
        }
        if (by_y) std::fill_n(own.by_y, block.edges * y_width * lanes<T>, T(0));
        if (own.by_features) std::fill_n(own.by_features, block.edges * result_depth, T(0));
    }

    // The weights, and perhaps their slopes, from one reading of the table.
    template <int n, bool with_slopes> APART void look_up(const Share& own, const Block& block, Size t) const {
        const T *table = this->matrix + t * rows * tile_size, *values = own.features, *slopes = own.slopes;
        T *w = own.w, *w_slope = own.w_slope;
        for (Size e = 0, count = block.edges; e < count; ++e, values += table_depth<T>) {
            const T* row = table + block.table_at[e];
            Vector<T> value[n] = {}, slope[n] = {};
            EACH (k, table_depth<T>) {
                EACH (v, n) {
                    const Vector<T> coefficient = load(row + k * tile_size + v * lanes<T>);
                    value[v] += values[k] * coefficient;
                    if constexpr (with_slopes) slope[v] += slopes[e * table_depth<T> + k] * coefficient;
                }
            }
            EACH (v, n) {
                store(w + (e * n + v) * lanes<T>, value[v]);
                if constexpr (with_slopes) store(w_slope + (e * n + v) * lanes<T>, slope[v]);
            }
        }
    }

    template <int n> void follow_slopes(const Share& own, const Block& block) const {
        const T *slope = own.w_slope, *by_w = own.by_w;
        T* result = own.by_features;
        for (Size e = 0, count = block.edges; e < count; ++e) {
            Vector<T> sum = load(result + e * lanes<T>);
            EACH (v, n) sum += load(slope + (e * n + v) * lanes<T>) * load(by_w + (e * n + v) * lanes<T>);
            store(result + e * lanes<T>, sum);
        }
    }

    static INLINE void prefetch_tile(const T* tile) {
        EACH (v, (tile_size * Size(sizeof(T)) + 63) / 64) __builtin_prefetch(tile + v * 64 / sizeof(T));
    }

    template <int n> void make_weights(const Share& own, const Block& block, Size t) const {
        if (kind == factored)
            Gemm<T>{own.features, depth, 1, tiled + t * tile_size * padded_depth, own.w, block.edges, n, depth, false}
                .run();
        if (own.slopes) look_up<n, true>(own, block, t);
        else if (kind == tabulated) look_up<n, false>(own, block, t);
        for (Size e = 0; kind == stored && e < block.edges; ++e) {
            const T* from = this->features + block.edge[e] * depth + tiles[t].column();
            prefetch_tile(from + 2 * tile_size);
            copy_tile<n>(from, tiles[t].count, own.w + e * n * lanes<T>);
        }
    }

    // Passes the gradient of a tile's weights on to what they were made from.
    template <int n> void pass_on(const Share& own, const Block& block, Size t) const {
        constexpr Size width = n * lanes<T>;
        const Size at = t * tile_size * padded_depth;
        if (kind == factored && by_features)
            Gemm<T>{own.by_w, width, 1, turned + at, own.by_features, block.edges, padded_depth / lanes<T>, width, true}
                .run();
        if (by_matrix) Gemm<T>{own.features, 1, depth, own.by_w, own.by_matrix + at, depth, n, block.edges, true}.run();
        if (kind == tabulated) follow_slopes<n>(own, block);
        for (Size e = 0; kind == stored && e < block.edges; ++e) {
            T* to = by_features + block.edge[e] * depth + tiles[t].column();
            prefetch_tile(to + 2 * tile_size);
            if (tiles[t].count == width) copy_tile<n>(own.by_w + e * width, width, to);
            else std::copy_n(own.by_w + e * width, tiles[t].count, to);
        }
    }

    template <int n> void run_tile(const Share& own, const Block& block, Size t) const {
        const Path& path = *tiles[t].path;
        if (needs_w || own.slopes) make_weights<n>(own, block, t);
        if (for_w && !path.strips) std::fill_n(own.by_w, block.edges * n * lanes<T>, T(0));
        for (const Run<T>* run = block.run; run < block.run + block.runs; ++run) {
            const Size e = run->first, w_at = e * n * lanes<T>;
            for (Size s = path.first_strip; s < path.first_strip + path.strips && e < run->last; ++s) {
                const Strip& strip = this->strip[s];
                run_step<n>(Step<T>{strip, this->term + strip.first_term, run->last - e, tiles[t].channel, y_width,
                                    block.x + e, by_x ? block.by_x + e : nullptr, own.y + e * y_width, own.w + w_at,
                                    run->g, by_y ? own.by_y + e * y_width * lanes<T> : nullptr,
                                    for_w ? own.by_w + w_at : nullptr, run->by_g, s == path.first_strip});
            }
        }
        if (for_w) pass_on<n>(own, block, t);
    }

    APART void scatter(const Share& own, const Block& block) const {
        for (const Run<T>* run = block.run; run < block.run + block.runs; ++run)
            if (by_g && out->moves && run->ends) unstage(*out, run->by_g, by_g + run->node * out->width);
        for (Size e = 0; e < block.edges; ++e) {
            const Size edge = block.edge[e];
            if (by_y) {
                for (Size j = 0; j < y_width; ++j)
                    own.y[j] = sum_lanes<T>(load(own.by_y + (e * y_width + j) * lanes<T>));
                unstage(*harmonic, own.y, by_y + edge * harmonic->width);
            }
            if (!own.by_features) continue;
            const T* sums = own.by_features + e * result_depth;
            if (kind == factored) std::copy_n(sums, depth, by_features + edge * depth);
            else by_features[edge] = sum_lanes<T>(load(sums));
        }
    }

    void run_round(Share& own) const {
        Block block;
        own.slots = 0;
        for (Size room = by_x ? capacity : edges; take_nodes(own, room, block); room -= block.edges) {
            gather(own, block);
            for (Size t = 0; t < Size(tiles.size()) && block.edges; ++t) {
                if (tiles[t].vectors == tile_vectors) run_tile<tile_vectors>(own, block, t);
                else run_tile<1>(own, block, t);
            }
            scatter(own, block);
        }
    }

    // Adds all shares' slots to the sources that this share answers for.
    APART void collect_slots(Size number) const {
        const Size width = in->staged_width;
        for (const Share& other : share) {
            for (Size slot = 0; slot < other.slots; ++slot) {
                if (std::uint32_t(other.source_of[slot]) % std::uint32_t(shares) != number) continue;
                T* to = x_sum + other.source_of[slot] * x_width;
                const T* from = other.by_x + slot * x_width;
                for (Size i = 0; i < width; i += lanes<T>) store(to + i, load(to + i) + load(from + i));
            }
        }
    }

    void finish(Size number) const {
        const auto [first, last] = portion(by_x ? this->sources : 0, number, shares);
        for (Size node = first; node < last; ++node) unstage(*in, x_sum + node * x_width, by_x + node * in->width);
        const auto [first_row, last_row] = portion(by_matrix ? tiles.size() * depth : 0, number, shares);
        for (Size row = first_row; row < last_row; ++row) {
            const Size t = row / depth, k = row % depth;
            const Size at = t * tile_size * padded_depth + k * tiles[t].vectors * lanes<T>;
            T* to = by_matrix + k * this->weights + tiles[t].column();
            std::fill_n(to, tiles[t].count, T(0));
            for (const Share& other : share)
                for (Size c = 0; c < tiles[t].count; ++c) to[c] += other.by_matrix[at + c];
        }
    }

  public:
    explicit Convolution(const Call& call)
        : Call(call), sorted(call.target, edges, call.targets, threads),
          source_of_edge(checked(call.source, edges, call.sources, threads)),
          first_rows(kind == tabulated ? checked(call.first_row, edges, rows - depth + 1, threads) : nullptr) {}

    void run() {
        plan();
        const Scratch scratch(lay_out(nullptr) * sizeof(T));
        lay_out(static_cast<T*>(scratch.data));
        const auto slots = uninitialized<Size>(by_x ? shares * (capacity + cache_size) : 0);
        for (Size number = 0; by_x && number < shares; ++number) {
            share[number].source_of = slots.get() + number * (capacity + cache_size);
            share[number].slot_of = share[number].source_of + capacity;
        }
        if (by_g) prefer_huge_pages(by_g, this->targets * out->width);
        if (by_features && kind != tabulated) prefer_huge_pages(by_features, edges * depth);

        in_parallel(shares, [&](Size number) { prepare(number); });
        while (std::any_of(share.begin(), share.end(),
                           [](const Share& own) { return own.nodes.first < own.nodes.last; })) {
            in_parallel(shares, [&](Size number) { run_round(share[number]); });
            if (by_x) in_parallel(shares, [&](Size number) { collect_slots(number); });
        }
        if (by_x || by_matrix) in_parallel(shares, [&](Size number) { finish(number); });
    }
};

}  // namespace

EXPORT int convolution_float32(const ConvolutionCall<float>* call) {
    return status_of([&] { Convolution<float>(*call).run(); });
}
EXPORT int convolution_float64(const ConvolutionCall<double>* call) {
    return status_of([&] { Convolution<double>(*call).run(); });
}
