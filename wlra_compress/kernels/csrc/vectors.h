/* Vector types of LANES lanes. The file of an instruction set defines LANES and TARGET first. */
#include "internal.h"

#define INLINE static inline __attribute__((always_inline)) TARGET
#ifndef UNROLLED
#define UNROLLED _Pragma("GCC unroll 32")
#endif

typedef int32_t ints __attribute__((vector_size(4 * LANES), may_alias));
typedef float floats __attribute__((vector_size(4 * LANES), may_alias));

/* The vectors that hold a chunk, at one byte a column. */
enum { PARTS = QUADS / LANES };
