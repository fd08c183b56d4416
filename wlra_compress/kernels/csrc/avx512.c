#ifdef __x86_64__
#define PATH avx512_path
#define NAME "avx512"
#define VBMI 0
#define TARGET __attribute__((target("avx512f,avx512bw,avx512vl,avx512dq,avx512vnni,fma")))
#include "avx512.h"
#endif
