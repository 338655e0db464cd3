// The form of product.cpp for few channels, which would leave its lanes empty. Here the lanes hold the items of a tile.
//
// A part's channels are neighbouring slots, so a program runs over them as if the tile's items were more channels.
#include "program.h"
#include "sorting.h"
#include "tiles.h"

template <class T> struct TiledOperand {
    const Side<T>* side;
    Size parts;  // the slots that hold them, which come first
    Size rows;
    Size is_shared;     // whether all items use its only row
    const Size* index;  // otherwise, each item's row; null if each has its own
    const T* data;      // null if no program reads it
    T* result;          // null if not wanted
};

template <class T> struct TiledCall {
    Size items, threads, vectors, operands, programs;  // `vectors` are those of a slot
    const TiledOperand<T>* operand;
    const Program<T>* program;
};

namespace {

template <int slot_size, class T> class Tiled : TiledCall<T> {
    using Call = TiledCall<T>;
    using Call::items, Call::operand, Call::operands, Call::program, Call::programs;

    // In a share's own memory: the slots; and for a result with an index, a tile's rows and their sums by that index.
    struct Place {
        Size data = 0, result = 0, rows = 0, sums = 0;
    } place[max_operands];
    std::unique_ptr<Size[]> index[max_operands];
    Size share_size = 0, shares = 1;

    void read(Size o, Size first, Size count, bool has_room, T* own) const {
        const TiledOperand<T>& op = operand[o];
        const auto gathered = [&](Size item) { return op.data + index[o][first + item] * op.side->dim; };
        T* slots = own + place[o].data;
        if (index[o]) analyze<slot_size>(*op.side, count, false, gathered, slots);
        else analyze<slot_size>(*op.side, count, has_room, rows_from(op.data, first, op.side->dim), slots);
    }

    void write(Size o, Size first, Size count, bool has_room, T* own) const {
        const Size dim = operand[o].side->dim;
        T* rows = index[o] ? own + place[o].rows : operand[o].result + first * dim;
        synthesize<slot_size>(*operand[o].side, count, has_room || index[o], rows_from(rows, 0, dim),
                              own + place[o].result);
        for (Size item = 0; index[o] && item < count; ++item) {
            T* sum = own + place[o].sums + index[o][first + item] * dim;
            for (Size f = 0; f < dim; ++f) sum[f] += rows[item * dim + f];
        }
    }

    void run_tile(Size first, Size end, T* own, const Items<T>& at) const {
        const Size count = std::min<Size>(end - first, slot_size);
        const bool has_room = first + count + lanes<T> <= end;
        for (Size o = 0; o < operands; ++o) {
            const TiledOperand<T>& op = operand[o];
            if (!op.is_shared && op.data) read(o, first, count, has_room, own);
            if (!op.is_shared && op.result) std::fill_n(own + place[o].result, op.parts * slot_size, T(0));
        }
        for (Size p = 0; p < programs; ++p) run_program<1, Items<T>::vectors>(program[p], at, 0);
        for (Size o = 0; o < operands; ++o) {
            if (!operand[o].is_shared && operand[o].result) write(o, first, count, has_room, own);
        }
    }

    // A shared row stands in every lane, and its result is summed over all tiles. Lanes without an item add zero.
    void run_share(Range tiles, T* own) const {
        Items<T> at = {};
        for (Size o = 0; o < operands; ++o) {
            const TiledOperand<T>& op = operand[o];
            at.data[o][0] = own + place[o].data, at.result[o][0] = own + place[o].result;
            if (op.result && op.index) std::fill_n(own + place[o].sums, op.rows * op.side->dim, T(0));
            if (op.result && op.is_shared) std::fill_n(own + place[o].result, op.parts * slot_size, T(0));
            if (!op.data || !op.is_shared) continue;
            for (Size f = 0; f < op.side->dim; ++f)
                std::fill_n(own + place[o].data + Size(op.side->slot[f]) * slot_size, slot_size, op.data[f]);
            apply<slot_size>(op.side->analyze, own + place[o].data);
        }
        for (Size tile = tiles.first; tile < tiles.last; ++tile)
            run_tile(tile * slot_size, std::min(tiles.last * slot_size, items), own, at);
        for (Size o = 0; o < operands; ++o) {
            if (operand[o].is_shared && operand[o].result)
                apply<slot_size>(operand[o].side->synthesize, own + place[o].result);
        }
    }

    // Adds up the shares' sums for an operand that is shared, or has an index.
    void collect(Size o, const T* memory) const {
        const TiledOperand<T>& op = operand[o];
        for (Size f = 0; op.is_shared && f < op.side->dim; ++f) {
            const T* slot = memory + place[o].result + Size(op.side->slot[f]) * slot_size;
            Vector<T> total = {};
            for (Size share = 0; share < shares; ++share)
                EACH (v, slot_size / lanes<T>) total += load(slot + share * share_size + v * lanes<T>);
            op.result[f] = sum_lanes<T>(total);
        }
        if (!op.index) return;
        const Size size = op.rows * op.side->dim;
        std::copy_n(memory + place[o].sums, size, op.result);
        for (Size share = 1; share < shares; ++share) {
            const T* sums = memory + share * share_size + place[o].sums;
            for (Size i = 0; i < size; ++i) op.result[i] += sums[i];
        }
    }

    void plan(Size tiles) {
        Size work = 0, most_shares = this->threads;
        for (Size p = 0; p < programs; ++p) work += program[p].terms * program[p].vectors;
        for (Size o = 0; o < operands; ++o) {
            const TiledOperand<T>& op = operand[o];
            const Size size = op.side->slots * slot_size, dim = op.side->dim;
            work += size / lanes<T>;
            if (op.index) index[o] = checked(op.index, items, op.rows, this->threads);
            if (op.data) place[o].data = reserve(share_size, size);
            if (!op.result) continue;
            place[o].result = reserve(share_size, size);
            prefer_huge_pages(op.result, op.rows * dim);
            if (!op.index) continue;
            place[o].rows = reserve(share_size, slot_size * dim + lanes<T>);
            place[o].sums = reserve(share_size, op.rows * dim);
            // The shares' sums together take no more memory than a row for each item would.
            most_shares = std::min(most_shares, 1 + items / std::max<Size>(op.rows, 1));
        }
        shares = std::clamp<Size>(std::min(tiles, tiles * work / 8192), 1, most_shares);
    }

  public:
    explicit Tiled(const Call& call) : Call(call) {}

    void run() {
        const Size tiles = round_up(items, slot_size) / slot_size;
        plan(tiles);
        const Scratch scratch(shares * share_size * sizeof(T));
        T* memory = static_cast<T*>(scratch.data);
        in_parallel(shares, [&](Size share) { run_share(portion(tiles, share, shares), memory + share * share_size); });
        for (Size o = 0; o < operands; ++o) {
            if (operand[o].result) collect(o, memory);
        }
    }
};

template <class T> void tiled(const TiledCall<T>& call) {
    if (call.vectors == 4) Tiled<4 * lanes<T>, T>(call).run();
    else if (call.vectors == 2) Tiled<2 * lanes<T>, T>(call).run();
    else Tiled<lanes<T>, T>(call).run();
}

}  // namespace

EXPORT int tiled_float32(const TiledCall<float>* call) {
    return status_of([&] { tiled(*call); });
}
EXPORT int tiled_float64(const TiledCall<double>* call) {
    return status_of([&] { tiled(*call); });
}
