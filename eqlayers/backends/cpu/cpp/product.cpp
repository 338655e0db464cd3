// The derivatives of S = Σ_items Σ_terms c · Π_operands operand[its row for the item][the term's part], over channels.
//
// Tensor products and symmetric powers are of this form.
#include "sorting.h"
#include "staging.h"

constexpr int max_operands = 8;

template <class T> struct Operand : Layout {
    Size rows;
    Size streamed;      // whether each item has a row of its own
    const Size* index;  // otherwise, each item's row; null if there is only one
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
    Size owner;  // the one operand that is not streamed and has a result, by whose rows the items are sorted; or -1
    const Operand<T>* operand;
    const Program<T>* program;
};

namespace {

// Where the staged rows of some items are. Narrow items run together, so that they share the reading of the code.
template <class T> struct Items {
    static constexpr int most = registers / 8, vectors = registers / 4;
    const T* data[max_operands][most];
    T* result[max_operands][most];
};

// Runs a program on `n` vectors of channels of `m` items. The usual numbers of factors are compiled in, and
// others are -1.
template <int m, int n, int fixed_inners, int fixed_shareds, class T>
void run_channels(const Program<T>& program, const Items<T>& items, Size channel) {
    const int inners = fixed_inners >= 0 ? fixed_inners : program.inners;
    const int shareds = fixed_inners >= 0 ? fixed_shareds : program.shareds;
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
    auto run = run_channels<m, n, -1, -1, T>;
    if (program.inners == 0 && program.shareds == 1) run = run_channels<m, n, 0, 1, T>;
    if (program.inners == 0 && program.shareds == 2) run = run_channels<m, n, 0, 2, T>;
    if (program.inners == 1 && program.shareds == 0) run = run_channels<m, n, 1, 0, T>;
    if (program.inners == 1 && program.shareds == 1) run = run_channels<m, n, 1, 1, T>;
    if (program.inners == 2 && program.shareds == 0) run = run_channels<m, n, 2, 0, T>;
    if (program.inners == 3 && program.shareds == 0) run = run_channels<m, n, 3, 0, T>;
    for (; vector + n <= program.vectors; vector += n) run(program, items, vector * lanes<T>);
    if constexpr (n > 1) run_program<m, (n > 4 ? 4 : n - 1)>(program, items, vector);
}

template <class T> class Product : ProductCall<T> {
    using Call = ProductCall<T>;
    using Call::items, Call::operand, Call::operands, Call::owner, Call::program, Call::programs, Call::threads;

    // Where an operand's staged rows and results lie: in a share's own memory, but for the staged rows of an
    // operand that is gathered. Those are made once, for all shares.
    struct Place {
        Size data = 0, result = 0;
    } place[max_operands];
    // The items are divided evenly, so a share may begin within one of the owner's rows, and end within another.
    // It adds to the first in its `head`, and leaves the second open.
    struct Ends {
        Size head_row = -1, open_row = -1;
        T* open_sum = nullptr;
    };
    std::vector<Ends> ends;
    std::unique_ptr<Size[]> index[max_operands];
    Size widest = 1, shares = 1, common_size = 0, share_size = 0, head = 0;
    T* memory = nullptr;

    T* own(Size share) const { return memory + common_size + share * share_size; }
    bool is_gathered(Size o) const { return !operand[o].streamed && o != owner; }

    void plan() {
        Size work = 0;
        for (Size p = 0; p < programs; ++p) {
            widest = std::max(widest, program[p].vectors);
            work += items * program[p].terms * program[p].vectors;
        }
        shares = std::clamp<Size>(std::min(work / 8192, items), 1, threads);  // a share must pay for waking its thread
        ends.resize(shares);
        for (Size o = 0; o < operands; ++o) {
            const Operand<T>& op = operand[o];
            const Size size = (is_gathered(o) ? op.rows : op.streamed ? Items<T>::most : 1) * op.staged_width;
            if (op.index && o != owner) index[o] = checked(op.index, items, op.rows, threads);
            if (op.data && op.moves) place[o].data = reserve(is_gathered(o) ? common_size : share_size, size);
            if (op.result && op.moves) place[o].result = reserve(share_size, size);
            if (op.result) prefer_huge_pages(op.result, op.rows * op.width);
            if (o == owner) head = reserve(share_size, size);
        }
    }

    // Points the item at position `e` to a row of an operand. Its result goes to `sum`, if that is given.
    void open(Size o, Size row, T* own, Items<T>& at, int e, T* sum = nullptr) const {
        const Operand<T>& op = operand[o];
        const Size offset = (is_gathered(o) ? row : e) * op.staged_width;
        if (op.data && !op.moves) at.data[o][e] = op.data + row * op.width;
        else if (op.data) at.data[o][e] = (is_gathered(o) ? memory : own) + place[o].data + offset;
        if (op.data && op.moves && !is_gathered(o)) stage(op, op.data + row * op.width, own + place[o].data + offset);
        if (!op.result) return;
        at.result[o][e] = sum ? sum : op.moves ? own + place[o].result + offset : op.result + row * op.width;
        std::fill_n(at.result[o][e], op.staged_width, T(0));
    }

    void close(Size o, Size row, const T* sum) const {
        const Operand<T>& op = operand[o];
        if (op.result && op.moves) unstage(op, sum, op.result + row * op.width);
    }

    // Runs the items from `first` to `last` of an order, or of the natural one, `m` at a time while they are narrow.
    template <int m> void run_items(const Size* order, Size first, Size last, T* own, Items<T>& at) const {
        for (; first + m <= last && (m == 1 || m * widest <= Items<T>::vectors); first += m) {
            for (int e = 0; e < m; ++e) {
                const Size item = order ? order[first + e] : first + e;
                for (Size o = 0; o < operands; ++o) {
                    if (o != owner) open(o, index[o] ? index[o][item] : operand[o].streamed ? item : 0, own, at, e);
                }
            }
            for (Size p = 0; p < programs; ++p) run_program<m, Items<T>::vectors / m>(program[p], at, 0);
            for (int e = 0; e < m; ++e) {
                for (Size o = 0; o < operands; ++o) {
                    if (o != owner) close(o, order ? order[first + e] : first + e, at.result[o][e]);
                }
            }
        }
        if constexpr (m > 1) run_items<m / 2>(order, first, last, own, at);
    }

    void run_owned(Size share, const Sorted& sorted) {
        Items<T> at = {};
        const Range mine = portion(items, share, shares);
        const Range rows = sorted.keys_of(share, shares);
        const auto run_row = [&](Size row, T* sum) {
            open(owner, row, own(share), at, 0, sum);
            std::fill_n(at.data[owner] + 1, Items<T>::most - 1, at.data[owner][0]);
            std::fill_n(at.result[owner] + 1, Items<T>::most - 1, at.result[owner][0]);
            const Size first = std::max(sorted.start[row], mine.first),
                       last = std::min(sorted.start[row + 1], mine.last);
            run_items<Items<T>::most>(sorted.order.get(), first, last, own(share), at);
        };
        if (sorted.start[rows.first] > mine.first) run_row(ends[share].head_row = rows.first - 1, own(share) + head);
        for (Size row = rows.first; row < rows.last; ++row) {
            run_row(row, nullptr);
            if (sorted.start[row + 1] <= mine.last) close(owner, row, at.result[owner][0]);
            else ends[share].open_row = row, ends[share].open_sum = at.result[owner][0];
        }
    }

    // Adds some columns of each head to the open sum of its row.
    void join(Range columns) const {
        T* sum = nullptr;
        for (Size share = 0; share < shares; ++share) {
            for (Size i = columns.first; ends[share].head_row >= 0 && i < columns.last; ++i)
                sum[i] += own(share)[head + i];
            if (ends[share].open_sum) sum = ends[share].open_sum;
        }
    }

    void stage_gathered(Size share) const {
        for (Size o = 0; o < operands; ++o) {
            const Operand<T>& op = operand[o];
            if (!is_gathered(o) || !op.data || !op.moves) continue;
            const auto [first, last] = portion(op.rows, share, shares);
            for (Size row = first; row < last; ++row)
                stage(op, op.data + row * op.width, memory + place[o].data + row * op.staged_width);
        }
    }

  public:
    explicit Product(const Call& call) : Call(call) {}

    void run() {
        plan();
        const Scratch scratch((common_size + shares * share_size) * sizeof(T));
        memory = static_cast<T*>(scratch.data);
        if (common_size) in_parallel(shares, [&](Size share) { stage_gathered(share); });
        if (owner < 0) {
            return in_parallel(shares, [&](Size share) {
                Items<T> at = {};
                const auto [first, last] = portion(items, share, shares);
                run_items<Items<T>::most>(nullptr, first, last, own(share), at);
            });
        }
        const Sorted sorted(operand[owner].index, items, operand[owner].rows, threads);
        in_parallel(shares, [&](Size share) { run_owned(share, sorted); });
        in_parallel(shares, [&](Size share) { join(portion(operand[owner].staged_width, share, shares)); });
        in_parallel(shares, [&](Size share) {
            if (ends[share].open_sum) close(owner, ends[share].open_row, ends[share].open_sum);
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
