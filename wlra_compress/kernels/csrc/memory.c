#include "internal.h"

enum { LINE = 64 };

void *allocate(arena *memory, int64_t bytes) {
    bool fits = (uint64_t)bytes < PTRDIFF_MAX / 2;
    void **block = fits ? malloc((size_t)bytes + sizeof *block + LINE) : NULL;
    if (!block) {
        memory->failed = true;
        return NULL;
    }
    *block = memory->last;
    memory->last = block;
    char *start = (char *)(block + 1);
    return start + -(uintptr_t)start % LINE;
}

int release(arena *memory) {
    while (memory->last) {
        void **block = memory->last;
        memory->last = *block;
        free(block);
    }
    return memory->failed ? WLRA_NO_MEMORY : WLRA_OK;
}
