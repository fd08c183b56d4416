/* Any processor. The compiler maps its vectors to what there is. */
#define PATH portable_path
#define NAME "portable"
#define TARGET
#define LANES 4
#include "vectors.h"

enum { HEIGHT = 2, WIDTH = 2, MANY = 4, SPLITS = false };

static bool supported(void) { return true; }

#define shift(bits) 0
#define multiplies_like(bits) ((bits) == 8 ? 8 : 7)
#define run(bits) QUADS
#define widen(sums, bits) ((void)(bits), (sums))

/* Eight codes fill `bits` bytes. Three halvings move each to a byte of its own. */
INLINE void unpack(const uint8_t *bytes, int bits, bool split, ints *codes) {
    (void)split;
    UNROLLED
    for (int i = 0; i < CHUNK / 8; i++) {
        uint64_t eight, ones = 1;
        memcpy(&eight, bytes + i * bits, sizeof eight);
        UNROLLED
        for (int half = 4; half; ones |= ones << 8 * half, half /= 2) {
            uint64_t mask = (((uint64_t)1 << half * bits) - 1) * ones;
            eight = (eight & mask) | (eight >> half * bits & mask) << 8 * half;
        }
        memcpy((uint8_t *)codes + 8 * i, &eight, sizeof eight);
    }
}

typedef int16_t words __attribute__((vector_size(16)));
typedef uint16_t unsigned_words __attribute__((vector_size(16)));
typedef uint32_t unsigned_ints __attribute__((vector_size(16)));

INLINE ints pairs(words products) {
    return ((ints)((unsigned_ints)products << 16) >> 16) + ((ints)products >> 16);
}

INLINE ints dot(ints sums, ints codes, ints x, int bits) {
    words even = ((words)codes & 255) * ((words)((unsigned_words)x << 8) >> 8);
    words odd = (words)((unsigned_words)codes >> 8) * ((words)x >> 8);
    if (bits < 8)
        return sums + pairs(even + odd);
    return sums + pairs(even) + pairs(odd);
}

INLINE void transpose(ints *square) {
    ints copy[LANES];
    memcpy(copy, square, sizeof copy);
    UNROLLED
    for (int i = 0; i < LANES; i++)
        square[i] = (ints){copy[0][i], copy[1][i], copy[2][i], copy[3][i]};
}

#include "loops.h"
