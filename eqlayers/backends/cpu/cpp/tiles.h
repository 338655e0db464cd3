// A tile of samples is transposed so that each feature is one *slot*: some vectors, with a sample in each lane.
#pragma once

#include "matrix.h"

// So many rows at once are more than the processor follows by itself. Short rows end too soon to look ahead in them,
// so this fetches those that most likely come later.
template <class T> INLINE void prefetch_rows(T* const* row, Size count, Size first, Size dim) {
    const bool is_short = dim * sizeof(T) <= 1024;
    const Size ahead = first + (is_short ? 32 * dim : 256 / sizeof(T));
    for (Size r = 0; r < count && (is_short || ahead < dim); ++r) __builtin_prefetch(row[r] + ahead);
}

// Takes `samples` rows, each at row_of(sample), to their slots, each at slot_of(feature). Other lanes are zero.
// With `has_room`, a whole vector may be used from the start of each row, however short the rows are.
template <int slot_size, class T, class Row, class Slot>
INLINE void read_tile(Size samples, Size dim, bool has_room, Row row_of, Slot slot_of) {
    constexpr int n = lanes<T>;
    const bool in_squares = dim >= n || (has_room && 4 * dim > n);
    for (int half = 0; half < slot_size; half += n) {
        const Size count = std::clamp<Size>(samples - half, 0, n);
        const T* row[n] = {};
        for (int r = 0; r < count; ++r) row[r] = row_of(half + r);
        for (Size next = 0; in_squares && next < dim; next += n) {
            const Size first = next ? std::min(next, dim - n) : 0;  // the last square may overlap the one before
            Vector<T> square[n];
            EACH (r, n) square[r] = r < count ? load(row[r] + first) : Vector<T>{};
            prefetch_rows(row, count, first, dim);
            transpose<T>(square);
            EACH (f, n) {
                if (f < dim) store(slot_of(first + f) + half, square[f]);
            }
        }
        for (Size f = 0; !in_squares && f < dim; ++f) {
            T* to = slot_of(f) + half;
            EACH (r, n) to[r] = r < count ? row[r][f] : 0;
        }
    }
}

// The reverse. With `has_room`, what is written past a row's end must belong to rows that are written later.
template <class T, class Row, class Slot>
INLINE void write_tile(Size samples, Size dim, bool has_room, Row row_of, Slot slot_of) {
    constexpr int n = lanes<T>;
    const bool in_squares = dim >= n || (has_room && 4 * dim > n);
    for (int half = 0; half < samples; half += n) {
        const Size count = std::min<Size>(samples - half, n);
        T* row[n] = {};
        for (int r = 0; r < count; ++r) row[r] = row_of(half + r);
        for (Size next = 0; in_squares && next < dim; next += n) {
            const Size first = next ? std::min(next, dim - n) : 0;
            prefetch_rows(row, count, first, dim);
            Vector<T> square[n];
            EACH (f, n) square[f] = f < dim ? load(slot_of(first + f) + half) : Vector<T>{};
            transpose<T>(square);
            EACH (r, n) {
                if (r < count) store(row[r] + first, square[r]);
            }
        }
        for (Size f = 0; !in_squares && f < dim; ++f) {
            const T* from = slot_of(f) + half;
            EACH (r, n) {
                if (r < count) row[r][f] = from[r];
            }
        }
    }
}

// For each row in turn: slot[target] = Σ value · slot[source].
template <class T> struct Sums {
    Size rows;
    const Offset *target, *end, *source;
    const T* value;
};

// How a row of features becomes the slots that a kernel computes with, and back.
template <class T> struct Side {
    Size dim, slots;
    const Offset* slot;  // of each feature
    Sums<T> analyze, synthesize;
};

template <int slot_size, class T> void apply(const Sums<T>& sums, T* slots) {
    const Sums<T> table = sums;  // a copy, which the stores cannot alias
    for (Size row = 0, entry = 0; row < table.rows; ++row) {
        Vector<T> sum[slot_size / lanes<T>] = {};
        for (const Size end = table.end[row]; entry < end; ++entry) {
            const T* from = slots + Size(table.source[entry]) * slot_size;
            EACH (v, slot_size / lanes<T>) sum[v] += table.value[entry] * load(from + v * lanes<T>);
        }
        T* to = slots + Size(table.target[row]) * slot_size;
        EACH (v, slot_size / lanes<T>) store(to + v * lanes<T>, sum[v]);
    }
}

template <int slot_size, class T, class Row>
void analyze(const Side<T>& side, Size samples, bool has_room, Row row_of, T* slots) {
    const auto slot_of = [slots, slot = side.slot](Size feature) { return slots + Size(slot[feature]) * slot_size; };
    read_tile<slot_size, T>(samples, side.dim, has_room, row_of, slot_of);
    apply<slot_size>(side.analyze, slots);
}

template <int slot_size, class T, class Row>
void synthesize(const Side<T>& side, Size samples, bool has_room, Row row_of, T* slots) {
    const auto slot_of = [slots, slot = side.slot](Size feature) { return slots + Size(slot[feature]) * slot_size; };
    apply<slot_size>(side.synthesize, slots);
    write_tile<T>(samples, side.dim, has_room, row_of, slot_of);
}

// Neighbouring rows of a tensor, from `first` on.
template <class T> auto rows_from(T* data, Size first, Size dim) {
    return [=](Size sample) { return data + (first + sample) * dim; };
}
