/* AVX2, whose products of bytes are summed in 16 bits for as long as they cannot overflow. */
#ifdef __x86_64__
#include <immintrin.h>

#define PATH avx2_path
#define NAME "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 8
#include "vectors.h"

enum { HEIGHT = 4, WIDTH = 2, MANY = 3, SPLITS = true };

static bool supported(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

#define EIGHT(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#define EACH_HALF(f) ((__m256i)(words){EIGHT(f), EIGHT(f)})
typedef uint16_t words __attribute__((vector_size(32)));

/* Unpacks 32 codes. Each word takes the bytes of a pair, and a multiplication shifts them up. */
INLINE __m256i unpack_any(const uint8_t *bytes, int bits) {
#define EVEN_BYTES(i) (uint16_t)(2 * (i) * bits / 8 * 0x101 + 0x100)
#define ODD_BYTES(i) (uint16_t)((2 * (i) + 1) * bits / 8 * 0x101 + 0x100)
#define PAIR_TO_TOP(i) (uint16_t)(0x10000 >> (2 * bits + 2 * (i) * bits % 8))
#define EVEN_TO_MIDDLE(i) (uint16_t)(0x100 >> (2 * (i) * bits % 8))
#define ODD_TO_MIDDLE(i) (uint16_t)(0x100 >> ((2 * (i) + 1) * bits % 8))
    __m256i packed =
        _mm256_loadu2_m128i((const __m128i *)(bytes + 2 * bits), (const __m128i *)bytes);
    __m256i even = _mm256_shuffle_epi8(packed, EACH_HALF(EVEN_BYTES)), odd;
    if (bits < 7) {
        __m256i pair = _mm256_mullo_epi16(even, EACH_HALF(PAIR_TO_TOP));
        even = _mm256_srli_epi16(pair, 16 - 2 * bits);
        odd = _mm256_srli_epi16(pair, 8 - bits);
    } else {
        /* A pair of 7-bit codes can span three bytes. */
        even = _mm256_srli_epi16(_mm256_mullo_epi16(even, EACH_HALF(EVEN_TO_MIDDLE)), 8);
        odd = _mm256_shuffle_epi8(packed, EACH_HALF(ODD_BYTES));
        odd = _mm256_mullo_epi16(odd, EACH_HALF(ODD_TO_MIDDLE));
    }
    short mask = (short)((1 << bits) - 1);
    return (even & _mm256_set1_epi16(mask)) | (odd & _mm256_set1_epi16((short)(mask << 8)));
}

/* 8-bit codes become signed, since their unsigned products would saturate. */
#define shift(bits) ((bits) == 8 ? 128 : 0)

INLINE void unpack(const uint8_t *bytes, int bits, bool split, ints *codes) {
    UNROLLED
    for (int i = 0; i < PARTS; i++) {
        if (bits == 8)
            codes[i] =
                (ints)(_mm256_loadu_si256((const __m256i *)bytes + i) ^ _mm256_set1_epi8(-128));
        else if (split)
            codes[i] = (ints)_mm256_loadu_si256((const __m256i *)bytes) >> 4 * i & 0x0F0F0F0F;
        else
            codes[i] = (ints)unpack_any(bytes + 4 * bits * i, bits);
    }
}

/* A 16-bit lane gains up to 2 * 127 * (2^bits - 1) a time. Wide codes go to 32 bits at once. */
INLINE bool narrow(int bits) { return bits <= 5; }
#define multiplies_like(bits) ((bits) < 4 ? 3 : (bits) == 6 ? 7 : (bits))
INLINE int run(int bits) { return bits == 4 ? 8 : bits == 5 ? 4 : QUADS; }

INLINE ints pairs(__m256i sums) { return (ints)_mm256_madd_epi16(sums, _mm256_set1_epi16(1)); }
INLINE ints widen(ints sums, int bits) { return narrow(bits) ? pairs((__m256i)sums) : sums; }

INLINE ints dot(ints sums, ints codes, ints x, int bits) {
    __m256i a = (__m256i)codes, b = (__m256i)x;
    __m256i products = bits == 8 ? _mm256_maddubs_epi16(_mm256_abs_epi8(a), _mm256_sign_epi8(b, a))
                                 : _mm256_maddubs_epi16(a, b);
    if (narrow(bits))
        sums = (ints)_mm256_add_epi16((__m256i)sums, products);
    else
        sums += pairs(products);
    /* Otherwise GCC reorders the additions, and runs out of registers. */
    __asm__("" : "+x"(sums));
    return sums;
}

INLINE void transpose(ints *square) {
    __m256i a[LANES], b[LANES], *v = (__m256i *)square;
    UNROLLED
    for (int i = 0; i < LANES; i += 2) {
        a[i] = _mm256_unpacklo_epi32(v[i], v[i + 1]);
        a[i + 1] = _mm256_unpackhi_epi32(v[i], v[i + 1]);
    }
    UNROLLED
    for (int i = 0; i < 4; i++) {
        int from = i / 2 * 4 + i % 2;
        b[2 * i] = _mm256_unpacklo_epi64(a[from], a[from + 2]);
        b[2 * i + 1] = _mm256_unpackhi_epi64(a[from], a[from + 2]);
    }
    UNROLLED
    for (int i = 0; i < 4; i++) {
        v[i] = _mm256_permute2x128_si256(b[i], b[i + 4], 0x20);
        v[i + 4] = _mm256_permute2x128_si256(b[i], b[i + 4], 0x31);
    }
}

#include "loops.h"
#endif
