// The inner loop of a product: one partial derivative of a form, on rows that have been staged.
#pragma once

#include "common.h"

constexpr int max_operands = 8;

// result[part] += Σ_groups outer[part] · Σ_terms value · Π shared[part] · Π inner[part], for terms of equal width.
// `code` holds a part and its number of groups; each group, a part and its number of terms; each term, its shared
// and inner parts.
template <class T> struct Program {
    Size result, outer, inners, inner[max_operands], shareds, shared[max_operands];
    Size vectors, sums_channels, parts, terms;
    const Offset* code;
    const T* value;
};

// Where the staged rows of some items are. Narrow items run together, so that they share the reading of the code.
template <class T> struct Items {
    // AVX2 lacks the registers for eight vectors, but spilling some costs less than reading the code twice.
    static constexpr int most = registers / 8, vectors = vector_bytes >= 32 ? 8 : registers / 4;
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
