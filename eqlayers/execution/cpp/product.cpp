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
// `code` holds a part and its number of groups; each group, a part and its number of terms; each term, its inner parts.
template <class T> struct Program {
    Size result, outer, inners, inner[max_operands], shareds, shared[max_operands];
    Size vectors, sums_channels, parts, terms;
    const Offset *code, *shared_part;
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

// Runs a program on `n` vectors of channels. `fixed` is its number of inner factors, or 0 for any number.
template <int n, int fixed, class T>
void run_channels(const Program<T>& program, const T* value, const T* const* data, T* result, Size channel) {
    const int inners = fixed ? fixed : program.inners;
    const bool sums_channels = program.sums_channels;
    const T* outer = data[program.outer] + channel;
    const T* inner[max_operands];
    for (int i = 0; i < inners; ++i) inner[i] = data[program.inner[i]] + channel;
    const Offset* code = program.code;
    for (Size parts = program.parts; parts > 0; --parts) {
        T* to = result + *code++;
        Vector<T> total[n] = {};
        for (Offset groups = *code++; groups > 0; --groups) {
            const T* factor = outer + *code++;
            Vector<T> sum[n] = {};
            for (Offset terms = *code++; terms > 0; --terms) {
                Vector<T> product[n];
                const Vector<T> coefficient = *value++ - Vector<T>{};
                UNROLL for (int v = 0; v < n; ++v)
                    product[v] = coefficient;
                for (int i = 0; i < inners; ++i) {
                    const T* from = inner[i] + *code++;
                    UNROLL for (int v = 0; v < n; ++v)
                        product[v] *= load(from + v * lanes<T>);
                }
                UNROLL for (int v = 0; v < n; ++v)
                    sum[v] += product[v];
            }
            UNROLL for (int v = 0; v < n; ++v)
                total[v] += sum[v] * load(factor + v * lanes<T>);
        }
        if (sums_channels) {
            UNROLL for (int v = 1; v < n; ++v)
                total[0] += total[v];
            T sum = 0;
            UNROLL for (int lane = 0; lane < lanes<T>; ++lane)
                sum += total[0][lane];
            *to += sum;
        } else {
            to += channel;
            UNROLL for (int v = 0; v < n; ++v)
                store(to + v * lanes<T>, load(to + v * lanes<T>) + total[v]);
        }
    }
}

template <int n, class T>
void run_program(const Program<T>& program, const T* value, const T* const* data, T* result, Size vector) {
    const auto run = program.inners == 1   ? run_channels<n, 1, T>
                     : program.inners == 2 ? run_channels<n, 2, T>
                     : program.inners == 3 ? run_channels<n, 3, T>
                                           : run_channels<n, 0, T>;
    for (; vector + n <= program.vectors; vector += n) run(program, value, data, result, vector * lanes<T>);
    if constexpr (n > 1) run_program<n / 2>(program, value, data, result, vector);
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
    Size shares = 1, common_size = 0, share_size = 0;
    T* memory = nullptr;

    T* own(Size share) const { return memory + common_size + share * share_size; }

    void plan() {
        const auto take = [](Size& size, Size count) { return std::exchange(size, size + round_up(count, 16)); };
        Size work = 0, copied = 0;
        for (Size p = 0; p < programs; ++p) {
            share_size = std::max(share_size, round_up(program[p].terms, 16));  // first come the scaled values
            work += items * program[p].terms * program[p].vectors;
        }
        for (Size o = 0; o < operands; ++o) {
            const Operand<T>& op = operand[o];
            const Size size = (op.streamed ? 1 : op.rows) * op.staged_width;
            if (op.index) index[o] = checked(op.index, items, op.rows);
            if (op.data && op.moves) place[o].data = take(op.streamed ? share_size : common_size, size);
            if (op.result) place[o].result = take(share_size, size);
            if (op.result) prefer_huge_pages(op.result, op.rows * op.width);
            if (op.result && !op.streamed) copied += size / lanes<T>;
        }
        // A further share must pay for waking its thread, and for its own copy of the results that all add to.
        shares = std::clamp<Size>(work / (copied + 8192), 1, this->threads);
    }

    // Points `data` and `result` at an operand's row.
    void open(Size o, Size row, T* own, const T** data, T** result) const {
        const Operand<T>& op = operand[o];
        if (op.data && !op.moves) data[o] = op.data + row * op.width;
        else if (op.data && !op.streamed) data[o] = memory + place[o].data + row * op.staged_width;
        else if (op.data) {
            stage(op, row, own + place[o].data);
            data[o] = own + place[o].data;
        }
        if (op.result && !op.streamed) result[o] = own + place[o].result + row * op.staged_width;
        else if (op.result) {
            result[o] = op.moves ? own + place[o].result : op.result + row * op.width;
            std::fill_n(result[o], op.staged_width, T(0));
        }
    }

    void close(Size o, Size row, T* const* result) const {
        if (operand[o].result && operand[o].streamed && operand[o].moves) unstage(operand[o], row, result[o]);
    }

    void run_item(Size item, T* own, const T** data, T** result) const {
        for (Size o = 0; o < operands; ++o) {
            if (o != owner)
                open(o, operand[o].index ? index[o][item] : operand[o].streamed ? item : 0, own, data, result);
        }
        for (const Program<T>* p = program; p < program + programs; ++p) {
            const T* value = p->value;
            for (Size s = 0, terms = p->terms; s < p->shareds; ++s, value = own) {
                const T* shared = data[p->shared[s]];
                const Offset* part = p->shared_part + s * terms;
                for (Size term = 0; term < terms; ++term) own[term] = value[term] * shared[part[term]];
            }
            run_program<registers / 4>(*p, value, data, result[p->result], 0);
        }
        for (Size o = 0; o < operands; ++o) {
            if (o != owner) close(o, item, result);
        }
    }

    void run_share(Size share, const Sorted& sorted) const {
        const T* data[max_operands] = {};
        T* result[max_operands] = {};
        for (Size o = 0; o < operands; ++o) {
            const Operand<T>& op = operand[o];
            if (op.result && !op.streamed) std::fill_n(own(share) + place[o].result, op.rows * op.staged_width, T(0));
        }
        const Size first = items * share / shares, last = items * (share + 1) / shares;
        if (owner < 0) {
            for (Size item = first; item < last; ++item) run_item(item, own(share), data, result);
            return;
        }
        const auto row_at = [&](Size item) {
            return std::lower_bound(sorted.start.begin(), sorted.start.end() - 1, item) - sorted.start.begin();
        };
        const Size end = share + 1 == shares ? operand[owner].rows : row_at(last);
        for (Size row = row_at(first); row < end; ++row) {
            open(owner, row, own(share), data, result);
            for (Size i = sorted.start[row]; i < sorted.start[row + 1]; ++i)
                run_item(sorted.order[i], own(share), data, result);
            close(owner, row, result);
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
