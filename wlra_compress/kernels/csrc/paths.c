/* Picks among the instruction sets at run time. */
#include "internal.h"

static const path *const PATHS[] = {
#if defined(__x86_64__)
    &avx512vbmi_path,
    &avx512_path,
    &avx2_path,
#elif defined(__aarch64__)
    &neon_path,
#endif
    &portable_path,
};

const path *path_at(int64_t index) {
    for (size_t i = 0; index >= 0 && i < sizeof PATHS / sizeof *PATHS; i++)
        if (PATHS[i]->supported() && index-- == 0)
            return PATHS[i];
    return NULL;
}

const char *wlra_path(int64_t index) {
    const path *found = path_at(index);
    return found ? found->name : NULL;
}

int wlra_interface(void) { return WLRA_INTERFACE; }
