// Dense matrix operations on blocks that fit in the registers.
#pragma once

#include "common.h"

// One round of a transposition: swaps the off-diagonal blocks of `step` lanes between two rows.
template <int step, class V, int... lane> INLINE void swap_blocks(V& a, V& b, std::integer_sequence<int, lane...>) {
    constexpr int n = sizeof...(lane);
    const V low = shuffle<(lane & step ? n + lane - step : lane)...>(a, b);
    b = shuffle<(lane & step ? n + lane : lane + step)...>(a, b);
    a = low;
}

template <class T, int step = 1> INLINE void transpose(Vector<T> (&rows)[lanes<T>]) {
    if constexpr (step < lanes<T>) {
        EACH (row, lanes<T>) {
            if (!(row & step))
                swap_blocks<step>(rows[row], rows[row + step], std::make_integer_sequence<int, lanes<T>>());
        }
        transpose<T, 2 * step>(rows);
    }
}

// Some columns of (height, width) to rows of (width, padded). Both they and `padded` are whole vectors.
template <class T> void transpose_padded(const T* from, Size height, Size width, Range columns, T* to, Size padded) {
    constexpr int n = lanes<T>;
    for (Size row = 0; row < padded; row += n) {
        for (Size column = columns.first; column < columns.last; column += n) {
            Vector<T> square[n];
            EACH (r, n) {
                square[r] = row + r < height ? load(from + (row + r) * width + column) : Vector<T>{};
            }
            transpose<T>(square);
            EACH (c, n) store(to + (column + c) * padded + row, square[c]);
        }
    }
}

// Memory that will be needed soon. A matrix product fetches it a line at a time, and so never waits for it.
struct Ahead {
    const Range* next;  // addresses; the last range has no end
    Range now = {0, 0};

    static constexpr Size endless = INT64_MAX;
    bool has_more() const { return now.last != endless; }
    INLINE void fetch() {
        if (now.first >= now.last) now = *next++;
        __builtin_prefetch(reinterpret_cast<const void*>(now.first), 0, 2);
        now.first += 64;
    }
};

// C = A B, or C += A B. A has any strides. The rows of B and C are contiguous, and `width` counts their vectors.
template <class T, bool fetches = false> struct Gemm {
    const T* a;
    Size a_row, a_column;
    const T* b;
    T* c;
    Size height, width, depth;
    bool add;
    Size stride = width * lanes<T>;  // of B and C
    Ahead* ahead = nullptr;

    static constexpr Size slab = 128;  // rows of B that stay in the first-level cache
    static constexpr Size band = 384;  // rows of A that stay in the second

    void run() const {
        for (Size top = 0; top < height; top += band) {
            for (Size first = 0; first < depth; first += slab) {
                Gemm part = *this;
                part.a += top * a_row + first * a_column;
                part.b += first * stride;
                part.c += top * stride;
                part.height = std::min(band, height - top);
                part.depth = std::min(slab, depth - first);
                part.add = add || first > 0;
                part.template columns<registers / 8>(0);
            }
        }
    }

    template <int vectors> void columns(Size column) const {
        constexpr int most_rows = vectors * 8 == registers ? 6 : 8, size = vectors * lanes<T>;
        // A narrow piece of long rows lies in few of the cache's sets. If it is read often, a copy pays.
        const bool packs = width >= 4 * vectors && height >= 8 * most_rows && depth > slab / 2;
        alignas(64) T packed[slab * size];
        for (; column + vectors <= width; column += vectors) {
            const T* piece = b + column * lanes<T>;
            for (Size k = 0; packs && k < depth; ++k)
                EACH (v, vectors) store(packed + k * size + v * lanes<T>, load(piece + k * stride + v * lanes<T>));
            rows<most_rows, vectors>(0, column, packs ? packed : piece, packs ? size : stride);
        }
        if constexpr (vectors > 1) columns<vectors / 2>(column);
    }

    template <int count, int vectors> void rows(Size row, Size column, const T* right, Size step) const {
        for (; fetches && row + count <= height && ahead->has_more(); row += count)
            block<count, vectors, fetches>(row, column, right, step);
        for (; row + count <= height; row += count) block<count, vectors, false>(row, column, right, step);
        if constexpr (count > 1) rows<(count == 6 ? 4 : count / 2), vectors>(row, column, right, step);
    }

    template <int count, int vectors, bool is_fetching>
    INLINE void block(Size row, Size column, const T* right, Size step) const {
        const Size stride = this->stride;
        Ahead own = is_fetching ? *ahead : Ahead{};
        const T* left = a + row * a_row;
        T* result = c + row * stride + column * lanes<T>;
        EACH (r, count)
            EACH (line, (vectors * vector_bytes + 63) / 64)
                __builtin_prefetch(result + r * stride + line * 64 / sizeof(T), 1);
        Vector<T> sum[count][vectors] = {};
#pragma GCC unroll 4
        for (Size k = 0; k < depth; ++k, left += a_column, right += step) {
            if (is_fetching) own.fetch();
            Vector<T> factor[vectors];
            EACH (v, vectors) factor[v] = load(right + v * lanes<T>);
            EACH (r, count) {
                EACH (v, vectors) sum[r][v] += left[r * a_row] * factor[v];
            }
        }
        if (is_fetching) *ahead = own;
        const bool keep = add;
        EACH (r, count) {
            EACH (v, vectors) {
                T* to = result + r * stride + v * lanes<T>;
                store(to, keep ? load(to) + sum[r][v] : sum[r][v]);
            }
        }
    }
};
