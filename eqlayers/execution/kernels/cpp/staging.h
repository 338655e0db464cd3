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

template <class T> void stage(const Layout& layout, const T* row, T* __restrict staged) {
    if (!layout.moves) std::copy_n(row, layout.width, staged);
    else std::fill_n(staged, layout.staged_width, T(0));
    for (const Move* move = layout.move; move < layout.move + layout.moves; ++move) {
        const T* from = row + move->from;
        const T value = move->value;
        const Size stride = move->stride, count = move->count;
        T* to = staged + move->at;
        if (stride == 1)
            for (Size c = 0; c < count; ++c) to[c] += value * from[c];
        else
            for (Size c = 0; c < count; ++c) to[c] += value * from[c * stride];
    }
}

// The transpose of `stage`.
template <class T> void unstage(const Layout& layout, const T* __restrict staged, T* row) {
    if (!layout.moves) std::copy_n(staged, layout.width, row);
    else std::fill_n(row, layout.width, T(0));
    for (const Move* move = layout.move; move < layout.move + layout.moves; ++move) {
        const T* from = staged + move->at;
        const T value = move->value;
        const Size stride = move->stride, count = move->count;
        T* to = row + move->from;
        if (stride == 1)
            for (Size c = 0; c < count; ++c) to[c] += value * from[c];
        else
            for (Size c = 0; c < count; ++c) to[c * stride] += value * from[c];
    }
}
