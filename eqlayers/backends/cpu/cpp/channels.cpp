// The derivatives of S = Σ s[channel] · x[channel, i] · y[channel, i], which are a space's dot product and its scaling.
//
// They do little arithmetic, so each row is read once, as it is stored.
#include "threads.h"

struct Term {
    Size channels, size;
};

template <class T> struct ChannelsCall {
    Size terms;
    const Term* term;
    Size channels_last, channels, dim;
    Size rows, threads;
    const T *s, *x, *y;
    T *by_s, *by_x, *by_y;  // null if not wanted
};

namespace {

// These two are for a term whose channels are its faster axis.
template <class T> INLINE void dot_across(Term term, const T* x, const T* y, T* to) {
    Size c = 0;
    for (; c + lanes<T> <= term.channels; c += lanes<T>) {
        Vector<T> sum = {};
        for (Size at = c; at < term.size * term.channels; at += term.channels) sum += load(x + at) * load(y + at);
        store(to + c, sum);
    }
    for (; c < term.channels; ++c) {
        double sum = 0;
        for (Size at = c; at < term.size * term.channels; at += term.channels) sum += x[at] * y[at];
        to[c] = sum;
    }
}

template <class T> INLINE void scale_across(Term term, const T* s, const T* x, T* __restrict to) {
    for (Size i = 0; i < term.size; ++i, x += term.channels, to += term.channels) {
        for (Size c = 0; c < term.channels; ++c) to[c] = s[c] * x[c];
    }
}

// Takes from vector `number` of a run the lanes that hold component `i`. With an odd size, no two vectors share one.
template <int size, int i, int number, class V, int... lane>
INLINE V blended(V so_far, V next, std::integer_sequence<int, lane...>) {
    constexpr int n = sizeof...(lane);
    return shuffle<((number * n + lane) % size == i ? n + lane : lane)...>(so_far, next);
}

// Component `i` of each channel in a run of `size` vectors.
template <int i, class V, int... number, int... lane>
INLINE V component(const V* run, std::integer_sequence<int, number...>, std::integer_sequence<int, lane...> each_lane) {
    constexpr int size = sizeof...(number);
    V found = run[0];
    ((found = blended<size, i, number>(found, run[number], each_lane)), ...);
    return shuffle<((lane * size + i) % int(sizeof...(lane)))...>(found, found);
}

template <class T, int... i>
INLINE Vector<T> channel_sums(const Vector<T>* run, std::integer_sequence<int, i...> each) {
    if constexpr (sizeof...(i) == 9) {
        constexpr auto three = std::make_integer_sequence<int, 3>();
        Vector<T> thirds[3];
        EACH (k, 3) thirds[k] = channel_sums<T>(run + 3 * k, three);
        return channel_sums<T>(thirds, three);
    } else {
        return (component<i>(run, each, std::make_integer_sequence<int, lanes<T>>()) + ...);
    }
}

// These are for a term whose components are its faster axis. `fixed` is its size, if that is compiled in.
template <int fixed, class T> INLINE void dot_along(Term term, const T* x, const T* y, T* __restrict to) {
    if constexpr (fixed) {
        Size c = 0;
        for (; c + lanes<T> <= term.channels; c += lanes<T>) {
            Vector<T> run[fixed];
            EACH (k, fixed) run[k] = load(x + c * fixed + k * lanes<T>) * load(y + c * fixed + k * lanes<T>);
            store(to + c, channel_sums<T>(run, std::make_integer_sequence<int, fixed>()));
        }
        for (; c < term.channels; ++c) {
            T sum = 0;
            EACH (i, fixed) sum += x[c * fixed + i] * y[c * fixed + i];
            to[c] = sum;
        }
        return;
    }
    for (Size c = 0; c < term.channels; ++c, x += term.size, y += term.size) {
        double total = 0;  // a long sum in single precision would lose digits
        Size i = 0;
        while (i + lanes<T> <= term.size) {
            Vector<T> sum = {};
            for (const Size end = std::min(term.size, i + 64 * lanes<T>); i + lanes<T> <= end; i += lanes<T>)
                sum += load(x + i) * load(y + i);
            total += sum_lanes<T>(sum);
        }
        for (; i < term.size; ++i) total += x[i] * y[i];
        to[c] = total;
    }
}

// The factors of the numbers in vector `number`, among those of a vector of channels.
template <int size, int number, class V, int... lane> INLINE V repeated(V s, std::integer_sequence<int, lane...>) {
    return shuffle<((number * int(sizeof...(lane)) + lane) / size)...>(s, s);
}

template <int size, class T, int... number>
INLINE void scale_vectors(Vector<T> s, const T* x, T* to, std::integer_sequence<int, number...>) {
    constexpr auto each_lane = std::make_integer_sequence<int, lanes<T>>();
    (store(to + number * lanes<T>, repeated<size, number>(s, each_lane) * load(x + number * lanes<T>)), ...);
}

template <int fixed, class T> INLINE void scale_along(Term term, const T* s, const T* x, T* __restrict to) {
    const Size size = fixed ? fixed : term.size;
    Size c = 0;
    if constexpr (fixed) {
        for (; c + lanes<T> <= term.channels; c += lanes<T>)
            scale_vectors<fixed>(load(s + c), x + c * size, to + c * size, std::make_integer_sequence<int, fixed>());
    }
    for (; c < term.channels; ++c) {
        for (Size i = 0; i < size; ++i) to[c * size + i] = s[c] * x[c * size + i];
    }
}

// `size` is as `fixed` above, or one for a term whose channels are its faster axis.
template <int size, class T> INLINE void run_term(const ChannelsCall<T>& call, Term term, Size channel, Size feature) {
    const auto scale = [&](const T* from, T* to) {
        if constexpr (size == 1) scale_across(term, call.s + channel, from + feature, to + feature);
        else scale_along<size>(term, call.s + channel, from + feature, to + feature);
    };
    if (call.by_s && size == 1) dot_across(term, call.x + feature, call.y + feature, call.by_s + channel);
    else if (call.by_s) dot_along<size>(term, call.x + feature, call.y + feature, call.by_s + channel);
    if (call.by_x) scale(call.y, call.by_x);
    if (call.by_y) scale(call.x, call.by_y);
}

template <class T> void run_rows(const ChannelsCall<T> call, Range rows) {
    // The rows of a lone term are more channels of one row, which fill the vectors however few each row has.
    const bool is_joined = call.terms == 1 && (!call.channels_last || call.channels == 1 || call.channels == call.dim);
    const Size step = is_joined ? round_up(2048 / call.dim + 1, lanes<T>) : 1;
    for (Size row = rows.first; row < rows.last; row += step) {
        Size channel = row * call.channels, feature = row * call.dim;
        for (Size t = 0; t < call.terms; ++t) {
            const Term term = {call.term[t].channels * std::min(step, rows.last - row), call.term[t].size};
            const bool is_across = call.channels_last && call.term[t].channels > 1;
            if (is_across || term.size == 1) run_term<1>(call, term, channel, feature);
            else if (term.size == 3) run_term<3>(call, term, channel, feature);
            else if (term.size == 5) run_term<5>(call, term, channel, feature);
            else if (term.size == 7) run_term<7>(call, term, channel, feature);
            else if (term.size == 9) run_term<9>(call, term, channel, feature);
            else run_term<0>(call, term, channel, feature);
            channel += term.channels, feature += term.channels * term.size;
        }
    }
}

template <class T> void channels(const ChannelsCall<T>& call) {
    for (T* result : {call.by_x, call.by_y}) {
        if (result) prefer_huge_pages(result, call.rows * call.dim);
    }
    if (call.by_s) prefer_huge_pages(call.by_s, call.rows * call.channels);
    const Size shares = std::clamp<Size>(std::min(call.rows, call.rows * call.dim / 16384), 1, call.threads);
    in_parallel(shares, [&](Size share) { run_rows(call, portion(call.rows, share, shares)); });
}

}  // namespace

EXPORT int channels_float32(const ChannelsCall<float>* call) {
    return status_of([&] { channels(*call); });
}
EXPORT int channels_float64(const ChannelsCall<double>* call) {
    return status_of([&] { channels(*call); });
}
