/* Arm NEON with dot products. */
#ifdef __aarch64__
#include <arm_neon.h>
#if defined(__linux__)
#include <sys/auxv.h>
#endif

#define PATH neon_path
#define NAME "neon"
#if defined(__ARM_FEATURE_DOTPROD)
#define TARGET
#elif defined(__clang__)
#define TARGET __attribute__((target("dotprod")))
#else
#define TARGET __attribute__((target("arch=armv8.2-a+dotprod")))
#endif
#define LANES 4
#include "vectors.h"

enum { HEIGHT = 4, WIDTH = 4, MANY = 3, SPLITS = true };

static bool supported(void) {
#if defined(__ARM_FEATURE_DOTPROD)
    return true;
#elif defined(__linux__) && defined(HWCAP_ASIMDDP)
    return getauxval(AT_HWCAP) & HWCAP_ASIMDDP;
#else
    return false;
#endif
}

#define EIGHT(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}

/* Returns the codes `parity`, `parity` + 2... of 16, each in the low bits of a word. */
INLINE uint8x16_t every_other(uint8x16_t packed, int parity, int bits) {
#define BYTES(i) (uint16_t)((2 * (i) + parity) * bits / 8 * 0x101 + 0x100)
#define SHIFTS(i) (int16_t)-((2 * (i) + parity) * bits % 8)
    uint8x16_t words = vqtbl1q_u8(packed, (uint8x16_t)(uint16x8_t)EIGHT(BYTES));
    return (uint8x16_t)vshlq_u16((uint16x8_t)words, (int16x8_t)EIGHT(SHIFTS));
}

/* The dot product is of signed bytes. */
#define shift(bits) ((bits) == 8 ? 128 : 0)
#define multiplies_like(bits) 8
#define run(bits) QUADS
#define widen(sums, bits) ((void)(bits), (sums))

INLINE void unpack(const uint8_t *bytes, int bits, bool split, ints *codes) {
    UNROLLED
    for (int i = 0; i < PARTS; i++) {
        uint8x16_t v = vld1q_u8(bytes + (split ? i % 2 * 16 : i * 2 * bits));
        if (bits == 8)
            v ^= 0x80;
        else if (split)
            v = i < 2 ? v & 15 : v >> 4;
        else
            v = vtrn1q_u8(every_other(v, 0, bits), every_other(v, 1, bits)) &
                vdupq_n_u8((uint8_t)((1 << bits) - 1));
        codes[i] = (ints)v;
    }
}

INLINE ints dot(ints sums, ints codes, ints x, int bits) {
    (void)bits;
    /* Older releases of Clang hide the intrinsic unless the whole file has dot products. */
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(codes), "w"(x));
    return sums;
}

INLINE void transpose(ints *square) {
    int32x4x4_t columns = vld4q_s32((const int32_t *)square);
    UNROLLED
    for (int i = 0; i < LANES; i++)
        square[i] = (ints)columns.val[i];
}

#include "loops.h"
#endif
