// What the kernels share: vectors, scratch memory and errors.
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

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif
#define INLINE inline __attribute__((always_inline))
#define APART __attribute__((noinline))  // so that its loop has all the registers
// A loop that is unrolled, so that the arrays which it indexes can live in registers.
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < count; ++i)

using Size = std::int64_t;
using Offset = std::int32_t;

#if defined(__AVX512F__)
constexpr int vector_bytes = 64, registers = 32;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, registers = 16;
#elif defined(__aarch64__)
constexpr int vector_bytes = 16, registers = 32;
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

// These lanes of a's followed by b's.
template <int... lane, class V> INLINE V shuffle(V a, V b) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, lane...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){lane...});
#endif
}

template <class T, int bytes = vector_bytes> INLINE T sum_lanes(typename VectorOf<T, bytes>::type vector) {
    if constexpr (bytes == 2 * sizeof(T)) return vector[0] + vector[1];
    else {
        typename VectorOf<T, bytes / 2>::type halves[2];
        std::memcpy(halves, &vector, bytes);
        return sum_lanes<T, bytes / 2>(halves[0] + halves[1]);
    }
}

constexpr Size round_up(Size size, Size step) { return (size + step - 1) / step * step; }

struct Range {
    Size first, last;
};

// One of `shares` even parts of `count` things.
constexpr Range portion(Size count, Size share, Size shares) {
    return {count * share / shares, count * (share + 1) / shares};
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

// Uninitialized memory. Unlike a std::vector, it is first touched by the threads that use it.
template <class T> std::unique_ptr<T[]> uninitialized(Size count) { return std::unique_ptr<T[]>(new T[count]); }

// Uninitialized memory for one call, aligned to a cache line. The calling thread keeps up to 64 MB for its next call.
class Scratch {
  public:
    explicit Scratch(Size bytes) {
        thread_local Block kept;
        Block& block = bytes <= (64 << 20) ? kept : own;
        if (block.bytes < bytes) {
            block = {};
            block = {uninitialized<char>(bytes + line), bytes};
            prefer_huge_pages(block.memory.get(), bytes);
        }
        // By hand, as macOS before 10.13 has no aligned `new`.
        data = reinterpret_cast<void*>(round_up(reinterpret_cast<std::uintptr_t>(block.memory.get()), line));
    }
    void* data;

  private:
    static constexpr Size line = 64;
    struct Block {
        std::unique_ptr<char[]> memory;
        Size bytes = 0;
    } own;
};

// Reserves room for `count` numbers at the end of a layout of `size`, and gives its start.
inline Size reserve(Size& size, Size count) { return std::exchange(size, size + round_up(count, 16)); }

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
