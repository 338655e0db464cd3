// The derivatives of S = Σ_items Σ_terms c · Π_operands operand[its row for the item][the term's part], over channels.
//
// Convolutions, tensor products and symmetric powers are all of this form. A row is *staged* before use: taken to
// the spherical basis, with channels last and padded to whole vectors. A row that is so already is used in place.
#include "common.h"

constexpr int max_operands = 8;

// staged[at + c] += value · row[from + c · stride], for c below `count`.
struct Move {
    Offset from, stride, at, count;
    double value;
};

template <class T> struct Operand {
    Size rows, width, staged_width;
    Size moves;  // none, if the rows are used in place
    const Move* move;
    Size streamed;      // whether each row is met once, or once for each run of items, and by one thread
    const Size* index;  // each item's row; null for the item's own, or for the only one if not streamed
    const T* data;      // null if no program reads it
    T* result;          // null if not wanted
};

// result[part] += Σ_groups outer[part] · Σ_terms value · Π shared[part] · Π inner[part], for terms of equal width.
// `code` holds a part and its number of groups; each group, a part and its number of terms; each term, its shared
// and inner parts.
template <class T> struct Program {
    Size result, outer, inners, inner[max_operands], shareds, shared[max_operands];
    Size vectors, sums_channels, parts, terms;
    const Offset* code;
    const T* value;
};

template <class T> struct ProductCall {
    Size items, threads, operands, programs;
    Size owner;  // the streamed operand with an index, by which the items are sorted; or -1
    const Operand<T>* operand;
    const Program<T>* program;
};

namespace {

template <class T> void stage(const Operand<T>& operand, Size row, T* __restrict staged) {
    std::fill_n(staged, operand.staged_width, T(0));
    for (const Move* move = operand.move; move < operand.move + operand.moves; ++move) {
        const T* from = operand.data + row * operand.width + move->from;
        const T value = move->value;
        const Size stride = move->stride, count = move->count;
        T* to = staged + move->at;
        if (stride == 1)
            for (Size c = 0; c < count; ++c) to[c] += value * from[c];
        else
            for (Size c = 0; c < count; ++c) to[c] += value * from[c * stride];
    }
}

template <class T> void unstage(const Operand<T>& operand, Size row, const T* __restrict staged) {
    T* result = operand.result + row * operand.width;
    if (!operand.moves) std::copy_n(staged, operand.width, result);
    else std::fill_n(result, operand.width, T(0));
    for (const Move* move = operand.move; move < operand.move + operand.moves; ++move) {
        const T* from = staged + move->at;
        const T value = move->value;
        const Size stride = move->stride, count = move->count;
        T* to = result + move->from;
        if (stride == 1)
            for (Size c = 0; c < count; ++c) to[c] += value * from[c];
        else
            for (Size c = 0; c < count; ++c) to[c * stride] += value * from[c];
    }
}

// Where the staged rows of some items are. Narrow items run together, so that they share the reading of the code.
template <class T> struct Items {
    static constexpr int most = registers / 8, vectors = registers / 4;
    const T* data[max_operands][most];
    T* result[max_operands][most];
};

// Runs a program on `n` vectors of channels of `m` items. The usual numbers of factors are compiled in.
template <int m, int n, int fixed_inners, int fixed_shareds, class T>
void run_channels(const Program<T>& program, const Items<T>& items, Size channel) {
    const int inners = fixed_inners ? fixed_inners : program.inners;
    const int shareds = fixed_inners ? fixed_shareds : program.shareds;
    const bool sums_channels = program.sums_channels;
    const T *outer[m], *inner[max_operands][m], *shared[max_operands][m];
    EACH (e, m) {
        outer[e] = items.data[program.outer][e] + channel;
        for (int i = 0; i < inners; ++i) inner[i][e] = items.data[program.inner[i]][e] + channel;
        for (int i = 0; i < shareds; ++i) shared[i][e] = items.data[program.shared[i]][e];
    }
    const Offset* code = program.code;
    const T* value = program.value;
    for (Size parts = program.parts; parts > 0; --parts) {
        const Size result_part = *code++;
        Vector<T> total[m][n] = {};
        for (Offset groups = *code++; groups > 0; --groups) {
            const Size outer_part = *code++;
            Vector<T> sum[m][n] = {};
            for (Offset terms = *code++; terms > 0; --terms, ++value) {
                Vector<T> coefficient[m];
                EACH (e, m) coefficient[e] = *value - Vector<T>{};
                for (int i = 0; i < shareds; ++i, ++code)
                    EACH (e, m) coefficient[e] *= shared[i][e][*code];
                EACH (e, m) {
                    Vector<T> product[n];
                    EACH (v, n) product[v] = coefficient[e];
                    for (int i = 0; i < inners; ++i)
                        EACH (v, n) product[v] *= load(inner[i][e] + code[i] + v * lanes<T>);
                    EACH (v, n) sum[e][v] += product[v];
                }
                code += inners;
            }
            EACH (e, m)
                EACH (v, n) total[e][v] += sum[e][v] * load(outer[e] + outer_part + v * lanes<T>);
        }
        EACH (e, m) {
            T* to = items.result[program.result][e] + result_part;
            if (sums_channels) {
                EACH (v, n - 1) total[e][0] += total[e][v + 1];
                *to += sum_lanes<T>(total[e][0]);
            } else {
                EACH (v, n) store(to + channel + v * lanes<T>, load(to + channel + v * lanes<T>) + total[e][v]);
            }
        }
    }
}

template <int m, int n, class T> void run_program(const Program<T>& program, const Items<T>& items, Size vector) {
    auto run = run_channels<m, n, 0, 0, T>;
    if (program.inners == 1 && program.shareds == 1) run = run_channels<m, n, 1, 1, T>;
    if (program.inners == 2 && program.shareds == 0) run = run_channels<m, n, 2, 0, T>;
    if (program.inners == 3 && program.shareds == 0) run = run_channels<m, n, 3, 0, T>;
    for (; vector + n <= program.vectors; vector += n) run(program, items, vector * lanes<T>);
    if constexpr (n > 1) run_program<m, (n > 4 ? 4 : n - 1)>(program, items, vector);
}

template <class T> class Product : ProductCall<T> {
    using Call = ProductCall<T>;
    using Call::items, Call::operand, Call::operands, Call::owner, Call::program, Call::programs;

    // Where an operand's staged rows and results lie: in a share's own memory, but for the staged rows of an
    // operand that is not streamed. Those are made once, for all shares.
    struct Place {
        Size data = 0, result = 0;
    } place[max_operands];
    std::vector<Size> index[max_operands];
    Size widest = 1, shares = 1, common_size = 0, share_size = 0;
    T* memory = nullptr;

    T* own(Size share) const { return memory + common_size + share * share_size; }

    void plan() {
        const auto take = [](Size& size, Size count) { return std::exchange(size, size + round_up(count, 16)); };
        Size work = 0, copied = 0;
        for (Size p = 0; p < programs; ++p) {
            widest = std::max(widest, program[p].vectors);
            work += items * program[p].terms * program[p].vectors;
        }
        for (Size o = 0; o < operands; ++o) {
            const Operand<T>& op = operand[o];
            const Size size = (op.streamed ? Items<T>::most : op.rows) * op.staged_width;
            if (op.index) index[o] = checked(op.index, items, op.rows);
            if (op.data && op.moves) place[o].data = take(op.streamed ? share_size : common_size, size);
            if (op.result) place[o].result = take(share_size, size);
            if (op.result) prefer_huge_pages(op.result, op.rows * op.width);
            if (op.result && !op.streamed) copied += size / lanes<T>;
        }
        // A further share must pay for waking its thread, and for its own copy of the results that all add to.
        shares = std::clamp<Size>(work / (copied + 8192), 1, this->threads);
    }

    // Points the item at position `e` to a row of an operand.
    void open(Size o, Size row, T* own, Items<T>& at, int e) const {
        const Operand<T>& op = operand[o];
        const Size offset = (op.streamed ? e : row) * op.staged_width;
        if (op.data && !op.moves) at.data[o][e] = op.data + row * op.width;
        else if (op.data) at.data[o][e] = (op.streamed ? own : memory) + place[o].data + offset;
        if (op.data && op.moves && op.streamed) stage(op, row, own + place[o].data + offset);
        if (!op.result) return;
        at.result[o][e] = op.streamed && !op.moves ? op.result + row * op.width : own + place[o].result + offset;
        if (op.streamed) std::fill_n(at.result[o][e], op.staged_width, T(0));
    }

    void close(Size o, Size row, const Items<T>& at, int e) const {
        if (operand[o].result && operand[o].streamed && operand[o].moves) unstage(operand[o], row, at.result[o][e]);
    }

    // Runs the items from `first` to `last` of an order, or of the natural one, `m` at a time while they are narrow.
    template <int m> void run_items(const Size* order, Size first, Size last, T* own, Items<T>& at) const {
        for (; first + m <= last && (m == 1 || m * widest <= Items<T>::vectors); first += m) {
            for (int e = 0; e < m; ++e) {
                const Size item = order ? order[first + e] : first + e;
                for (Size o = 0; o < operands; ++o) {
                    if (o != owner)
                        open(o, operand[o].index ? index[o][item] : operand[o].streamed ? item : 0, own, at, e);
                }
            }
            for (Size p = 0; p < programs; ++p) run_program<m, Items<T>::vectors / m>(program[p], at, 0);
            for (int e = 0; e < m; ++e) {
                for (Size o = 0; o < operands; ++o) {
                    if (o != owner) close(o, order ? order[first + e] : first + e, at, e);
                }
            }
        }
        if constexpr (m > 1) run_items<m / 2>(order, first, last, own, at);
    }

    void run_share(Size share, const Sorted& sorted) const {
        Items<T> at = {};
        for (Size o = 0; o < operands; ++o) {
            const Operand<T>& op = operand[o];
            if (op.result && !op.streamed) std::fill_n(own(share) + place[o].result, op.rows * op.staged_width, T(0));
        }
        const Size first = items * share / shares, last = items * (share + 1) / shares;
        if (owner < 0) return run_items<Items<T>::most>(nullptr, first, last, own(share), at);
        const auto row_at = [&](Size item) {
            return std::lower_bound(sorted.start.begin(), sorted.start.end() - 1, item) - sorted.start.begin();
        };
        const Size end = share + 1 == shares ? operand[owner].rows : row_at(last);
        for (Size row = row_at(first); row < end; ++row) {
            open(owner, row, own(share), at, 0);
            std::fill_n(at.data[owner] + 1, Items<T>::most - 1, at.data[owner][0]);
            std::fill_n(at.result[owner] + 1, Items<T>::most - 1, at.result[owner][0]);
            run_items<Items<T>::most>(sorted.order.data(), sorted.start[row], sorted.start[row + 1], own(share), at);
            close(owner, row, at, 0);
        }
    }

    // Calls work(operand number, row) for the rows of all operands that are not streamed.
    template <class Work> void for_common_rows(Work work) const {
        in_parallel(shares, [&](Size share) {
            for (Size o = 0; o < operands; ++o) {
                const Size rows = operand[o].streamed ? 0 : operand[o].rows;
                for (Size row = rows * share / shares; row < rows * (share + 1) / shares; ++row) work(o, row);
            }
        });
    }

  public:
    explicit Product(const Call& call) : Call(call) {}

    void run() {
        plan();
        const Sorted sorted = owner < 0 ? Sorted({}, 0) : Sorted(index[owner], operand[owner].rows);
        const Scratch scratch((common_size + shares * share_size) * sizeof(T));
        memory = static_cast<T*>(scratch.data);
        for_common_rows([&](Size o, Size row) {
            const Operand<T>& op = operand[o];
            if (op.data && op.moves) stage(op, row, memory + place[o].data + row * op.staged_width);
        });
        in_parallel(shares, [&](Size share) { run_share(share, sorted); });
        for_common_rows([&](Size o, Size row) {
            const Operand<T>& op = operand[o];
            if (!op.result) return;
            T* total = own(0) + place[o].result + row * op.staged_width;
            for (Size share = 1; share < shares; ++share) {
                for (Size i = 0; i < op.staged_width; ++i) total[i] += total[share * share_size + i];
            }
            unstage(op, row, total);
        });
    }
};

}  // namespace

EXPORT int product_float32(const ProductCall<float>* call) {
    return status_of([&] { Product<float>(*call).run(); });
}
EXPORT int product_float64(const ProductCall<double>* call) {
    return status_of([&] { Product<double>(*call).run(); });
}
