// A checksum of each of many blocks of memory, at the speed of reading them. See fingerprint.py.
#include "threads.h"

namespace {

using Word = std::uint32_t;
constexpr int words = 64, vectors = words / lanes<Word>;
constexpr Size row_bytes = words * sizeof(Word);

struct Block {
    const char* start;
    Size bytes;
};

struct FingerprintCall {
    Size count, threads;
    const Block* blocks;
    Word* sums;  // (count, words)
};

INLINE void absorb(Vector<Word>* state, const char* row) {
    EACH (i, vectors) {
        Vector<Word> mixed;
        std::memcpy(&mixed, row + i * vector_bytes, vector_bytes);
        mixed = (mixed ^ state[i]) * 0x9E3779B1u;
        state[i] = mixed ^ (mixed >> 15);
    }
}

void fingerprint_of(Block block, Word* sums) {
    Vector<Word> state[vectors] = {};
    Size done = 0;
    for (; done + row_bytes <= block.bytes; done += row_bytes) absorb(state, block.start + done);
    if (done < block.bytes) {
        char last[row_bytes] = {};
        std::memcpy(last, block.start + done, block.bytes - done);
        absorb(state, last);
    }
    std::memcpy(sums, state, row_bytes);
}

}  // namespace

EXPORT int fingerprint(const FingerprintCall* call) {
    return status_of([&] {
        in_parallel(call->threads, [&](Size share) {
            for (Size i = share; i < call->count; i += call->threads)
                fingerprint_of(call->blocks[i], call->sums + i * words);
        });
    });
}
