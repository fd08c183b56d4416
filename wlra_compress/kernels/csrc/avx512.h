/* AVX-512 with VNNI's dot products. With VBMI as well, unpacking takes half the instructions. */
#include <immintrin.h>

#define LANES 16
#include "vectors.h"

enum { HEIGHT = 8, WIDTH = 3, MANY = 4, SPLITS = true };

static bool supported(void) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
           __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vnni") && (!VBMI || __builtin_cpu_supports("avx512vbmi"));
}

#define FOUR(f, i) f(i), f(i + 1), f(i + 2), f(i + 3)
#define SIXTEEN(f, i) FOUR(f, i), FOUR(f, i + 4), FOUR(f, i + 8), FOUR(f, i + 12)
#define ALL_WORDS(f) ((__m512i)(words){SIXTEEN(f, 0), SIXTEEN(f, 16)})
typedef uint16_t words __attribute__((vector_size(64)));

INLINE __m512i unpack_any(__m512i packed, int bits) {
    __m512i mask = _mm512_set1_epi8((char)((1 << bits) - 1));
#if VBMI
    /* Give each 8 bytes the `bits` bytes that hold their 8 codes, and pick the fields. */
#define BYTES(i) (uint16_t)(((i) / 4 * bits + (i) % 4 * 2) * 0x101 + 0x100)
#define FIELDS(i) (uint16_t)((i) % 4 * 2 * bits * 0x101 + bits * 0x100)
    packed = _mm512_permutexvar_epi8(ALL_WORDS(BYTES), packed);
    return _mm512_multishift_epi64_epi8(ALL_WORDS(FIELDS), packed) & mask;
#else
    /* Give each 16 bytes the words that hold their 16 codes, and each word the bytes of a pair. */
#define WORDS(i) (uint16_t)((i) / 8 * bits + (i) % 8)
#define EVEN_BYTES(i) (uint16_t)((i) % 8 * 2 * bits / 8 * 0x101 + 0x100)
#define EVEN_SHIFT(i) (uint16_t)((i) % 8 * 2 * bits % 8)
#define ODD_BYTES(i) (uint16_t)(((i) % 8 * 2 + 1) * bits / 8 * 0x101 + 0x100)
#define ODD_SHIFT(i) (uint16_t)(8 - ((i) % 8 * 2 + 1) * bits % 8)
    packed = _mm512_permutexvar_epi16(ALL_WORDS(WORDS), packed);
    __m512i even = _mm512_shuffle_epi8(packed, ALL_WORDS(EVEN_BYTES));
    even = _mm512_srlv_epi16(even, ALL_WORDS(EVEN_SHIFT));
    __m512i odd = bits < 7 ? _mm512_slli_epi16(even, 8 - bits)
                           : _mm512_sllv_epi16(_mm512_shuffle_epi8(packed, ALL_WORDS(ODD_BYTES)),
                                               ALL_WORDS(ODD_SHIFT));
    return _mm512_mask_blend_epi8(0xAAAAAAAAAAAAAAAA, even, odd) & mask;
#endif
}

INLINE void unpack(const uint8_t *bytes, int bits, bool split, ints *codes) {
    if (bits == 8) {
        *codes = (ints)_mm512_loadu_si512(bytes);
    } else if (split) {
        __m512i twice = _mm512_broadcast_i64x4(_mm256_loadu_si256((const __m256i *)bytes));
        *codes = (ints)_mm512_mask_srli_epi32(twice, 0xFF00, twice, 4) & 0x0F0F0F0F;
    } else {
        /* A short load crosses fewer cache lines. */
        __m512i packed = bits > 4
                             ? _mm512_loadu_si512(bytes)
                             : _mm512_castsi256_si512(_mm256_loadu_si256((const __m256i *)bytes));
        *codes = (ints)unpack_any(packed, bits);
    }
}

#define shift(bits) 0
#define multiplies_like(bits) 8
#define run(bits) QUADS
#define widen(sums, bits) ((void)(bits), (sums))

INLINE ints dot(ints sums, ints codes, ints x, int bits) {
    (void)bits;
    /* With the intrinsic, GCC copies every sum to another register and back. */
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(codes), "v"(x));
    return sums;
}

INLINE void transpose(ints *square) {
    __m512i a[LANES], *b = (__m512i *)square;
    UNROLLED
    for (int i = 0; i < LANES; i += 2) {
        a[i] = _mm512_unpacklo_epi32(b[i], b[i + 1]);
        a[i + 1] = _mm512_unpackhi_epi32(b[i], b[i + 1]);
    }
    UNROLLED
    for (int i = 0; i < LANES; i += 4) {
        b[i] = _mm512_unpacklo_epi64(a[i], a[i + 2]);
        b[i + 1] = _mm512_unpackhi_epi64(a[i], a[i + 2]);
        b[i + 2] = _mm512_unpacklo_epi64(a[i + 1], a[i + 3]);
        b[i + 3] = _mm512_unpackhi_epi64(a[i + 1], a[i + 3]);
    }
    UNROLLED
    for (int j = 0; j < 8; j++) {
        int i = j / 4 * 8 + j % 4;
        a[i] = _mm512_shuffle_i32x4(b[i], b[i + 4], 0x88);
        a[i + 4] = _mm512_shuffle_i32x4(b[i], b[i + 4], 0xDD);
    }
    UNROLLED
    for (int i = 0; i < 8; i++) {
        b[i] = _mm512_shuffle_i32x4(a[i], a[i + 8], 0x88);
        b[i + 8] = _mm512_shuffle_i32x4(a[i], a[i + 8], 0xDD);
    }
}

#include "loops.h"
