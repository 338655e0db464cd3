// Work on torch's own threads. Python finds their entry point, so nothing here links to torch or to OpenMP.
#pragma once

#include <atomic>

#include "common.h"

struct Pool {
    // torch_parallel_for, of torch's stable C interface.
    int (*parallel_for)(Size begin, Size end, Size grain, void (*work)(Size, Size, void*), void* context);
    // For a torch without it: GOMP_parallel, of the OpenMP runtime that torch loaded.
    void (*parallel)(void (*work)(void*), void* context, unsigned threads, unsigned flags);
};
extern Pool pool;

// Calls work(share), which must not throw, for each share. Results depend on the number of shares, never on which
// thread takes one. The whole team always starts: OpenMP would end and create threads for a team of another size.
template <class Work> void in_parallel(Size shares, Work work) {
    struct Job {
        Work& work;
        Size shares;
        std::atomic<Size> next{0};
    } job{work, shares};
    const auto run = [](Size first, Size last, void* context) {
        for (Size share = first; share < last; ++share) static_cast<Job*>(context)->work(share);
    };
    const auto take = [](void* context) {
        Job& job = *static_cast<Job*>(context);
        for (Size share; (share = job.next++) < job.shares;) job.work(share);
    };
    if (shares > 1 && pool.parallel_for) {
        if (pool.parallel_for(0, shares, 1, run, &job)) throw std::runtime_error("threads");
    } else if (shares > 1 && pool.parallel) pool.parallel(take, &job, 0, 0);
    else run(0, shares, &job);
}
