// Checking an index, and sorting items by it.
#pragma once

#include "threads.h"

constexpr Size shares_of_index(Size count, Size threads) { return std::clamp<Size>(count / 32768, 1, threads); }

// A private copy of an index, so that no other thread can change it after this check.
inline std::unique_ptr<Size[]> checked(const Size* index, Size count, Size limit, Size threads) {
    auto copy = uninitialized<Size>(count);
    std::atomic<bool> is_bad{false};
    const Size shares = shares_of_index(count, threads);
    in_parallel(shares, [&](Size share) {
        const auto [first, last] = portion(count, share, shares);
        std::copy(index + first, index + last, copy.get() + first);
        if (std::any_of(copy.get() + first, copy.get() + last, [&](Size value) { return value < 0 || value >= limit; }))
            is_bad = true;
    });
    if (is_bad) throw std::out_of_range("index");
    return copy;
}

// A stable counting sort: the items with key k are order[start[k]] to order[start[k + 1] - 1].
class Sorted {
    Size count, limit;

    // Sorts the items at some positions, which are all those with some keys.
    template <class ItemAt> void sort(const Size* key, Range keys, Range positions, ItemAt item_at) {
        std::fill(start.get() + keys.first, start.get() + keys.last, 0);
        for (Size p = positions.first; p < positions.last; ++p) ++start[key[item_at(p)]];
        for (Size k = keys.first, end = positions.first; k < keys.last; ++k) start[k] = end += start[k];
        for (Size p = positions.last; p-- > positions.first;) order[--start[key[item_at(p)]]] = item_at(p);
    }

    // First into a few buckets of keys, which the shares then sort apart. No share needs a counter for each key.
    void sort_in_parallel(const Size* key, Size shares) {
        int shift = 0;
        while ((limit - 1) >> shift >= 4 * shares) ++shift;
        const Size buckets = ((limit - 1) >> shift) + 1, stride = round_up(buckets, 16);
        std::vector<Size> next(shares * stride);
        in_parallel(shares, [&](Size share) {
            const auto [first, last] = portion(count, share, shares);
            for (Size item = first; item < last; ++item) ++next[share * stride + (key[item] >> shift)];
        });
        for (Size bucket = 0, position = 0; bucket < buckets; ++bucket)
            for (Size share = 0; share < shares; ++share)
                position += std::exchange(next[share * stride + bucket], position);
        const auto bucketed = uninitialized<Size>(count);
        in_parallel(shares, [&](Size share) {
            const auto [first, last] = portion(count, share, shares);
            for (Size item = first; item < last; ++item) bucketed[next[share * stride + (key[item] >> shift)]++] = item;
        });
        const Size* end = &next[(shares - 1) * stride];
        in_parallel(buckets, [&](Size bucket) {
            const Range keys = {bucket << shift, std::min((bucket + 1) << shift, limit)};
            sort(key, keys, {bucket ? end[bucket - 1] : 0, end[bucket]}, [&](Size p) { return bucketed[p]; });
        });
    }

  public:
    std::unique_ptr<Size[]> start, order;

    // Without an index, all keys are zero.
    Sorted(const Size* index, Size count, Size limit, Size threads)
        : count(count), limit(limit), start(uninitialized<Size>(limit + 1)), order(uninitialized<Size>(count)) {
        const Size shares = shares_of_index(count, threads);
        start[0] = 0;
        std::fill(start.get() + (index ? limit : 1), start.get() + limit + 1, count);
        if (!index) {
            in_parallel(shares, [&](Size share) {
                const auto [first, last] = portion(count, share, shares);
                std::iota(order.get() + first, order.get() + last, first);
            });
            return;
        }
        const auto key = checked(index, count, limit, threads);
        if (shares > 1) sort_in_parallel(key.get(), shares);
        else sort(key.get(), {0, limit}, {0, count}, [](Size p) { return p; });
    }

    // The keys whose first item is in a share's even portion of the order. Each key belongs to one share.
    Range keys_of(Size share, Size shares) const {
        const auto key_at = [&](Size position) {
            return std::lower_bound(start.get(), start.get() + limit, position) - start.get();
        };
        const auto [first, last] = portion(count, share, shares);
        return {key_at(first), share + 1 == shares ? limit : key_at(last)};
    }
};
