// A row is *staged* before use: taken to the spherical basis, with channels last and padded to whole vectors.
#pragma once

#include "common.h"

// staged[at + c] += value · row[from + c · stride], for c below `count`.
struct Move {
    Offset from, stride, at, count;
    double value;
};

struct Layout {
    Size width, staged_width;
    Size moves;  // none, if a row is staged as it is
    const Move* move;
};

// The number of moves from here on that take a term with its channels first to one with its channels last, or zero.
inline int transposition(const Layout& layout, const Move* move) {
    const int dim = move->stride;
    if (dim < 3 || dim > 7 || dim % 2 == 0 || move + dim > layout.move + layout.moves) return 0;
    for (int m = 0; m < dim; ++m) {
        const Move& other = move[m];
        if (other.from != move->from + m || other.stride != dim || other.count != move->count || other.value != 1)
            return 0;
    }
    return dim;
}

// Fills the lanes of component `m` that the row's vector number `vector` holds.
template <int dim, int m, int vector, class V, int... lane>
INLINE V take(V sum, V from, std::integer_sequence<int, lane...>) {
    constexpr int n = sizeof...(lane);
    return shuffle<((lane * dim + m) / n == vector ? n + (lane * dim + m) % n : lane)...>(sum, from);
}

// The reverse: fills the lanes of that vector that belong to component `m`.
template <int dim, int m, int vector, class V, int... lane>
INLINE V put(V sum, V from, std::integer_sequence<int, lane...>) {
    constexpr int n = sizeof...(lane);
    return shuffle<((vector * n + lane) % dim == m ? n + (vector * n + lane) / dim : lane)...>(sum, from);
}

template <bool staging, int dim, int result, class T, int... other>
INLINE Vector<T> regroup(const Vector<T> (&from)[dim], std::integer_sequence<int, other...>) {
    constexpr auto each_lane = std::make_integer_sequence<int, lanes<T>>();
    Vector<T> sum = {};
    if constexpr (staging) ((sum = take<dim, result, other>(sum, from[other], each_lane)), ...);
    else ((sum = put<dim, other, result>(sum, from[other], each_lane)), ...);
    return sum;
}

// Adds whole vectors of channels, from a row to its staged form or back. Gives how many channels that were.
template <bool staging, int dim, class T, int... m>
Size transpose_term(const Move* move, const T* from, T* to, std::integer_sequence<int, m...> each) {
    Size c = 0;
    for (; c + lanes<T> <= move->count; c += lanes<T>) {
        const Size in_row[dim] = {move->from + c * dim + m * lanes<T>...}, in_staged[dim] = {move[m].at + c...};
        const Vector<T> vectors[dim] = {load(from + (staging ? in_row : in_staged)[m])...};
        T* const places[dim] = {to + (staging ? in_staged : in_row)[m]...};
        (store(places[m], load(places[m]) + regroup<staging, dim, m, T>(vectors, each)), ...);
    }
    return c;
}

template <class T> INLINE void add_scaled(const T* from, T value, Size count, T* to) {
    if (count == 1) return void(*to += value * *from);
    Size c = 0;
    for (; c + lanes<T> <= count; c += lanes<T>) store(to + c, load(to + c) + value * load(from + c));
    for (; c < count; ++c) to[c] += value * from[c];
}

template <bool staging, class T> void add_moves(const Layout& layout, const T* from, T* __restrict to) {
    for (const Move* move = layout.move; move < layout.move + layout.moves;) {
        if (move->stride == 1 || move->count == 1) {
            add_scaled<T>(from + (staging ? move->from : move->at), move->value, move->count,
                          to + (staging ? move->at : move->from));
            ++move;
            continue;
        }
        const int dim = vector_bytes == 64 ? transposition(layout, move) : 0;  // it needs shuffles of two vectors
        Size done = 0;
        if (dim == 3) done = transpose_term<staging, 3>(move, from, to, std::make_integer_sequence<int, 3>());
        if (dim == 5) done = transpose_term<staging, 5>(move, from, to, std::make_integer_sequence<int, 5>());
        if (dim == 7) done = transpose_term<staging, 7>(move, from, to, std::make_integer_sequence<int, 7>());
        for (const Move* end = move + std::max(dim, 1); move < end; ++move) {
            const T value = move->value, *source = from + (staging ? move->from : move->at);
            const Size stride = move->stride, count = move->count;
            T* target = to + (staging ? move->at : move->from);
            for (Size c = done; c < count; ++c)
                target[staging ? c : c * stride] += value * source[staging ? c * stride : c];
        }
    }
}

template <class T> void stage(const Layout& layout, const T* row, T* staged) {
    if (!layout.moves) return void(std::copy_n(row, layout.width, staged));
    std::fill_n(staged, layout.staged_width, T(0));
    add_moves<true>(layout, row, staged);
}

// The transpose of `stage`.
template <class T> void unstage(const Layout& layout, const T* staged, T* row) {
    if (!layout.moves) return void(std::copy_n(staged, layout.width, row));
    std::fill_n(row, layout.width, T(0));
    add_moves<false>(layout, staged, row);
}
