// What the kernels share: vectors, threads, scratch memory and sorting.
// The same source is compiled once for each instruction set.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>
#include <numeric>
#include <stdexcept>
#include <utility>
#include <vector>
#ifdef __linux__
#include <sys/mman.h>
#endif

#define EXPORT extern "C" __attribute__((visibility("default")))
#define INLINE inline __attribute__((always_inline))
// A loop that is unrolled, so that the arrays which it indexes can live in registers.
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < count; ++i)

using Size = std::int64_t;
using Offset = std::int32_t;

#if defined(__AVX512F__)
constexpr int vector_bytes = 64, registers = 32;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, registers = 16;
#else
constexpr int vector_bytes = 16, registers = 16;
#endif

template <class T, int bytes = vector_bytes> struct VectorOf {
    typedef T type __attribute__((vector_size(bytes)));
};
template <class T> using Vector = typename VectorOf<T>::type;
template <class T> constexpr int lanes = vector_bytes / sizeof(T);

template <class T> INLINE Vector<T> load(const T* from) {
    Vector<T> vector;
    std::memcpy(&vector, from, sizeof vector);
    return vector;
}

template <class T> INLINE void store(T* to, Vector<T> vector) { std::memcpy(to, &vector, sizeof vector); }

template <class T, int bytes = vector_bytes> INLINE T sum_lanes(typename VectorOf<T, bytes>::type vector) {
    if constexpr (bytes == 2 * sizeof(T)) return vector[0] + vector[1];
    else {
        typename VectorOf<T, bytes / 2>::type halves[2];
        std::memcpy(halves, &vector, bytes);
        return sum_lanes<T, bytes / 2>(halves[0] + halves[1]);
    }
}

constexpr Size round_up(Size size, Size step) { return (size + step - 1) / step * step; }

// Calls work(share) for each share. Results depend on the number of shares, never on which thread takes one.
template <class Work> void in_parallel(Size shares, Work work) {
#ifdef _OPENMP
#pragma omp parallel for num_threads(shares) schedule(static, 1) if (shares > 1)
#endif
    for (Size share = 0; share < shares; ++share) work(share);
}

// A first touch of each small page of a new tensor can take longer than computing it.
template <class T> void prefer_huge_pages([[maybe_unused]] T* data, [[maybe_unused]] Size count) {
#ifdef MADV_HUGEPAGE
    constexpr std::uintptr_t page = 2 << 20;
    const auto begin = (reinterpret_cast<std::uintptr_t>(data) + page - 1) / page * page;
    const auto end = reinterpret_cast<std::uintptr_t>(data + count) / page * page;
    if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// Uninitialized memory for one call. The calling thread keeps up to 64 MB of it for its next call.
class Scratch {
  public:
    explicit Scratch(Size bytes) {
        thread_local Block kept;
        Block& block = bytes <= (64 << 20) ? kept : own;
        if (block.bytes < bytes) {
            block = {};
            block = {std::unique_ptr<Line[]>(new Line[bytes / sizeof(Line) + 1]), bytes};
            prefer_huge_pages(block.lines.get(), bytes / sizeof(Line));
        }
        data = block.lines.get();
    }
    void* data;

  private:
    struct alignas(64) Line {
        unsigned char bytes[64];
    };
    struct Block {
        std::unique_ptr<Line[]> lines;
        Size bytes = 0;
    } own;
};

// A private copy of an index, so that no other thread can change it after this check.
inline std::vector<Size> checked(const Size* index, Size count, Size limit) {
    std::vector<Size> copy(index, index + count);
    for (Size value : copy)
        if (value < 0 || value >= limit) throw std::out_of_range("index");
    return copy;
}

// A stable counting sort: the items with key k are order[start[k]] to order[start[k + 1] - 1].
struct Sorted {
    std::vector<Size> start, order;

    Sorted(const std::vector<Size>& keys, Size limit) : start(limit + 1), order(keys.size()) {
        for (Size key : keys) ++start[key + 1];
        std::partial_sum(start.begin(), start.end(), start.begin());
        std::vector<Size> next = start;
        for (std::size_t item = 0; item < keys.size(); ++item) order[next[keys[item]]++] = item;
    }
};

enum Status { ok, bad_index, no_memory };

template <class Call> int status_of(Call call) {
    try {
        call();
        return ok;
    } catch (const std::out_of_range&) {
        return bad_index;
    } catch (const std::exception&) {
        return no_memory;
    }
}
