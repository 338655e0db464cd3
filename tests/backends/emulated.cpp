// Runs the calls that emulated.py sends, on the library that its argument names.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <dlfcn.h>
#include <vector>

int main(int, char** arguments) {
    void* library = dlopen(arguments[1], RTLD_NOW);
    if (!library) return std::fputs(dlerror(), stderr), 1;
    struct {
        char name[32];
        std::int64_t start, size, pointers;
    } call;
    while (std::fread(&call, sizeof call, 1, stdin)) {
        std::vector<std::int64_t> pointers(call.pointers);
        char* memory = static_cast<char*>(std::aligned_alloc(64, (call.size / 64 + 1) * 64));
        if (!std::fread(pointers.data(), 8 * call.pointers, 1, stdin) || !std::fread(memory, call.size, 1, stdin))
            return 1;
        for (std::int64_t at : pointers)
            *reinterpret_cast<std::intptr_t*>(memory + at) += reinterpret_cast<std::intptr_t>(memory);
        const std::int64_t status = reinterpret_cast<int (*)(void*)>(dlsym(library, call.name))(memory + call.start);
        std::fwrite(&status, 8, 1, stdout);
        std::fwrite(memory, call.size, 1, stdout);
        std::fflush(stdout);
        std::free(memory);
    }
}
