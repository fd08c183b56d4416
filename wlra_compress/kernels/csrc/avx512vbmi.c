#ifdef __x86_64__
#define PATH avx512vbmi_path
#define NAME "avx512vbmi"
#define VBMI 1
#define TARGET                                                                                     \
    __attribute__((target("avx512f,avx512bw,avx512vl,avx512dq,avx512vnni,avx512vbmi,fma")))
#include "avx512.h"
#endif
