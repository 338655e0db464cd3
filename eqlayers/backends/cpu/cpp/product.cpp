// The derivatives of S = Σ_items Σ_terms c · Π_operands operand[its row for the item][the term's part], over channels.
//
// Tensor products and symmetric powers are of this form. Here the lanes hold channels; in tiled.cpp they hold items.
#include "program.h"
#include "sorting.h"
#include "staging.h"

template <class T> struct Operand : Layout {
    Size rows;
    Size streamed;      // whether each item has a row of its own
    const Size* index;  // otherwise, each item's row; null if there is only one
    const T* data;      // null if no program reads it
    T* result;          // null if not wanted
};

template <class T> struct ProductCall {
    Size items, threads, operands, programs;
    Size owner;  // the one operand that is not streamed and has a result, by whose rows the items are sorted; or -1
    const Operand<T>* operand;
    const Program<T>* program;
};

namespace {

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
    static constexpr Size ahead = 6;  // items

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

    // Sorted items lie far apart, so the processor cannot guess their rows. It does follow a long row once that has
    // begun.
    INLINE void prefetch(Size item) const {
        for (Size o = 0; o < operands; ++o) {
            const Operand<T>& op = operand[o];
            const Size length = op.streamed ? std::min<Size>(op.width, 512 / sizeof(T)) : 0;
            for (Size i = 0; i < length; i += 64 / sizeof(T)) {
                if (op.data) __builtin_prefetch(op.data + item * op.width + i);
                if (op.result) __builtin_prefetch(op.result + item * op.width + i, 1);
            }
        }
    }

    // Runs the items from `first` to `last` of an order, or of the natural one, `m` at a time while they are narrow.
    template <int m> void run_items(const Size* order, Size first, Size last, T* own, Items<T>& at) const {
        for (; first + m <= last && (m == 1 || m * widest <= Items<T>::vectors); first += m) {
            for (int e = 0; e < m; ++e) {
                const Size item = order ? order[first + e] : first + e;
                if (order && first + e + ahead < items) prefetch(order[first + e + ahead]);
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
