// A circuit: a list of instructions on the slots of a tile. Gates, norms, biases, harmonics, radial bases and all
// their derivatives are circuits, so each reads its inputs once and writes its results once.
#include <cmath>
#include <type_traits>

#include "threads.h"
#include "tiles.h"

enum class Operation : Size {
    read,
    spread,
    sum,
    rsqrt,
    sigmoid,
    exp,
    positive,
    multiply,
    transposed,
    write,
    total,
    outer
};

// It works on `width` slots from `slot`: its result, or for an output its source. `other` is its argument.
template <class T> struct Instruction {
    Operation operation;
    Size slot, width, other, other_width;
    Size port;  // the tensor that it reads or writes
    // A sum's rows come in runs, each a pair: the entries of a row, and the rows. An entry is a value and two slots.
    const Offset *run, *target, *factor;
    const T* value;
};

template <class T> struct CircuitCall {
    Size instructions;
    const Instruction<T>* instruction;
    Size slots, samples, threads;
    Size channels;  // the samples that lie side by side, in tensors (samples / channels, width, channels)
    T* const* port;
};

namespace {

template <class T> INLINE Vector<T> rsqrt(Vector<T> x) {
    EACH (lane, lanes<T>) x[lane] = std::sqrt(x[lane]);
    return 1 / x;
}

template <class T> constexpr T largest_exponent = sizeof(T) == 4 ? 87 : 708;

// With exp(x) = 2ⁿ exp(r), and Taylor's series for |r| ≤ log(2) / 2. It is constant past the largest exponent.
template <class T> INLINE Vector<T> exponential(Vector<T> x) {
    constexpr bool single = sizeof(T) == 4;
    constexpr int mantissa = single ? 23 : 52, bias = single ? 127 : 1023, terms = single ? 7 : 13;
    constexpr T most = largest_exponent<T>, rounder = T(1.5) * T(1ull << mantissa);
    using Bits = Vector<std::conditional_t<single, std::uint32_t, std::uint64_t>>;
    const Vector<T> zero = {}, t = x > most ? zero + most : x < -most ? zero - most : x;
    const Vector<T> shifted = t * T(1.4426950408889634) + rounder, n = shifted - rounder;
    const Vector<T> r = t - n * T(0.693145751953125) - n * T(1.4286068203094172e-6);
    Vector<T> series = zero + 1;
    EACH (k, terms) series = 1 + series * (r * (T(1) / (terms - k)));
    return series * Vector<T>((Bits(shifted) + bias) << mantissa);
}

template <class T> INLINE Vector<T> sigmoid(Vector<T> x) {
    const Vector<T> y = 1 / (1 + exponential<T>(-x));
    return x < -largest_exponent<T> ? Vector<T>{} : y;
}

template <int slot_size, class T> class Circuit : CircuitCall<T> {
    using Call = CircuitCall<T>;
    using Call::instruction, Call::instructions, Call::port, Call::samples;
    static constexpr int vectors = slot_size / lanes<T>;

    // Each share has its own sums over samples: slots for a total, and padded rows for an outer product.
    std::vector<Size> sum_start;
    Size share_size = 0, sums_start = 0, transposed_start = 0;

    static Size padded(const Instruction<T>& step) { return round_up(step.other_width, lanes<T>); }

    // The outer products of one result follow each other, and add to one sum.
    bool continues(Size i) const {
        const bool is_outer = i > 0 && instruction[i - 1].operation == Operation::outer;
        return is_outer && instruction[i - 1].port == instruction[i].port;
    }

    void plan() {
        Size widest = 0;
        reserve(share_size, this->slots * slot_size);
        sums_start = share_size;
        for (Size i = 0; i < instructions; ++i) {
            const Instruction<T>& step = instruction[i];
            const bool is_total = step.operation == Operation::total, is_outer = step.operation == Operation::outer;
            const Size size = step.width * (is_total ? slot_size : is_outer ? padded(step) : 0);
            sum_start.push_back(continues(i) ? sum_start.back() : reserve(share_size, size));
            if (is_outer) widest = std::max(widest, padded(step));
            if (step.operation == Operation::write) prefer_huge_pages(port[step.port], samples * step.width);
        }
        transposed_start = reserve(share_size, widest * slot_size);
    }

    // `fixed` is the length of the rows, if that is compiled in.
    template <int fixed> static INLINE void sum_rows(Instruction<T>& at, Size length, Size rows, T* slots) {
        for (; rows > 0; --rows) {
            Vector<T> sum[vectors] = {};
            for (Size entry = 0; entry < (fixed ? fixed : length); ++entry, at.factor += 2, ++at.value) {
                const T *a = slots + Size(at.factor[0]) * slot_size, *b = slots + Size(at.factor[1]) * slot_size;
                EACH (v, vectors) sum[v] += *at.value * load(a + v * lanes<T>) * load(b + v * lanes<T>);
            }
            T* to = slots + Size(*at.target++) * slot_size;
            EACH (v, vectors) store(to + v * lanes<T>, sum[v]);
        }
    }

    static APART void sum(const Instruction<T>& step, T* slots) {
        Instruction<T> at = step;  // a copy, which the stores cannot alias
        for (Size done = 0; done < at.width; done += at.run[1], at.run += 2) {
            if (at.run[0] == 1) sum_rows<1>(at, 1, at.run[1], slots);
            else if (at.run[0] == 2) sum_rows<2>(at, 2, at.run[1], slots);
            else if (at.run[0] == 3) sum_rows<3>(at, 3, at.run[1], slots);
            else sum_rows<0>(at, at.run[0], at.run[1], slots);
        }
    }

    // Samples that lie side by side need no transposition.
    template <bool reads> void copy_channels(T* data, Size width, Size first, Size count, T* slots) const {
        const Size channels = this->channels;
        if (reads && count < slot_size) std::fill_n(slots, width * slot_size, T(0));
        for (Size lane = 0, run; lane < count; lane += run) {
            const Size row = (first + lane) / channels, channel = (first + lane) % channels;
            run = std::min(count - lane, channels - channel);
            for (Size f = 0; f < width; ++f) {
                T *stored = data + (row * width + f) * channels + channel, *slot = slots + f * slot_size + lane;
                T *to = reads ? slot : stored, *from = reads ? stored : slot;
                __builtin_prefetch(stored + width * channels);
                if (run == slot_size) std::memcpy(to, from, slot_size * sizeof(T));
                else std::copy_n(from, run, to);
            }
        }
    }

    // Lanes without a sample may hold anything, so the sums over samples leave them out.
    void run_tile(Size first, Size end, T* slots) const {
        const Size count = std::min<Size>(end - first, slot_size);
        const bool has_room = first + count + lanes<T> <= end;
        for (Size i = 0; i < instructions; ++i) {
            const Instruction<T>& step = instruction[i];
            T *own = slots + step.slot * slot_size, *data = port[step.port], *sums = slots + sum_start[i];
            const T* other = slots + step.other * slot_size;
            const Size width = step.width, depth = step.other_width, size = width * slot_size;
            const auto row_of = [=](Size sample) { return data + (first + sample) * width; };
            const auto slot_of = [=](Size feature) { return own + feature * slot_size; };
            const auto map = [=](auto function) {
                for (Size at = 0; at < size; at += lanes<T>) store(own + at, function(load(other + at)));
            };
            switch (step.operation) {
            case Operation::read:
                if (this->channels > 1) copy_channels<true>(data, width, first, count, own);
                else read_tile<slot_size, T>(count, width, has_room, row_of, slot_of);
                break;
            case Operation::write:
                if (this->channels > 1) copy_channels<false>(data, width, first, count, own);
                else write_tile<T>(count, width, has_room, row_of, slot_of);
                break;
            case Operation::spread:
                for (Size at = 0; at < size; at += lanes<T>) store(own + at, data[at / slot_size] - Vector<T>{});
                break;
            case Operation::sum:
                sum(step, slots);
                break;
            case Operation::rsqrt:
                map([](Vector<T> x) { return rsqrt<T>(x); });
                break;
            case Operation::sigmoid:
                map([](Vector<T> x) { return sigmoid<T>(x); });
                break;
            case Operation::exp:
                map([](Vector<T> x) { return exponential<T>(x); });
                break;
            case Operation::positive:
                map([](Vector<T> x) { return x > 0 ? Vector<T>{} + 1 : Vector<T>{}; });
                break;
            case Operation::multiply:
                multiply({data, depth, 1, other, own, width, vectors, depth, false});
                break;
            case Operation::transposed:
                multiply({data, 1, width, other, own, width, vectors, depth, false});
                break;
            case Operation::total:
                add_samples(own, width, count, sums);
                break;
            case Operation::outer:
                transpose_padded(other, depth, slot_size, {0, slot_size}, slots + transposed_start, padded(step));
                multiply(
                    {own, slot_size, 1, slots + transposed_start, sums, width, padded(step) / lanes<T>, count, true});
                break;
            }
        }
    }

    static APART void multiply(const Gemm<T>& gemm) { gemm.run(); }

    static void add_samples(const T* from, Size width, Size count, T* sums) {
        Vector<T> lane;
        EACH (i, lanes<T>) lane[i] = i;
        for (Size at = 0; at < width * slot_size; at += lanes<T>) {
            const Vector<T> kept = lane < T(count - at % slot_size) ? load(from + at) : Vector<T>{};
            store(sums + at, load(sums + at) + kept);
        }
    }

    // Adds the shares' sums into the first share's, and writes those out.
    void collect(T* memory, Size shares) const {
        for (Size share = 1; share < shares; ++share) {
            for (Size at = sums_start; at < transposed_start; ++at) memory[at] += memory[share * share_size + at];
        }
        for (Size i = 0; i < instructions; ++i) {
            const Instruction<T>& step = instruction[i];
            const T* sums = memory + sum_start[i];
            for (Size row = 0; step.operation == Operation::total && row < step.width; ++row) {
                Vector<T> total = {};
                EACH (v, vectors) total += load(sums + row * slot_size + v * lanes<T>);
                port[step.port][row] = sum_lanes<T>(total);
            }
            for (Size row = 0; step.operation == Operation::outer && row < step.width; ++row)
                std::copy_n(sums + row * padded(step), step.other_width, port[step.port] + row * step.other_width);
        }
    }

  public:
    explicit Circuit(const Call& call) : Call(call) {}

    void run() {
        plan();
        const Size tiles = round_up(samples, slot_size) / slot_size;
        // A share must pay for waking its thread.
        const Size shares = std::clamp<Size>(std::min(tiles, samples * this->slots / 65536), 1, this->threads);
        const Scratch scratch(shares * share_size * sizeof(T));
        T* memory = static_cast<T*>(scratch.data);
        in_parallel(shares, [&](Size share) {
            T* slots = memory + share * share_size;
            std::fill_n(slots, slot_size, T(1));
            std::fill(slots + sums_start, slots + transposed_start, T(0));
            const auto [first, last] = portion(tiles, share, shares);
            for (Size tile = first; tile < last; ++tile)
                run_tile(tile * slot_size, std::min(last * slot_size, samples), slots);
        });
        collect(memory, shares);
    }
};

// Wider slots share the reading of the instructions, while they fit in the cache.
template <class T> void circuit(const CircuitCall<T>& call) {
    constexpr Size most_bytes = 640 << 10;
    if (call.samples > 4 * lanes<T> && call.slots * 2 * vector_bytes <= most_bytes)
        Circuit<2 * lanes<T>, T>(call).run();
    else Circuit<lanes<T>, T>(call).run();
}

}  // namespace

EXPORT int circuit_float32(const CircuitCall<float>* call) {
    return status_of([&] { circuit(*call); });
}
EXPORT int circuit_float64(const CircuitCall<double>* call) {
    return status_of([&] { circuit(*call); });
}
