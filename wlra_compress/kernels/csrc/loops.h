/* The hot loops, written once. The file of each instruction set includes this after it defines:
 *
 *   PATH, NAME, supported()  the path, its name, and whether this processor can run it
 *   HEIGHT, WIDTH            the input rows and the vectors of outputs that fit in registers
 *   MANY                     the input rows from which a panel pays
 *   unpack(bytes, bits, split, codes)
 *                            one byte for each code of a chunk, less shift(bits). With `split`,
 *                            which is for 4 bits where SPLITS, the even columns come first
 *   dot(sums, codes, x, bits), run(bits), widen(sums, bits)
 *                            `dot` adds four products to each lane. It may do so run(bits) times,
 *                            at least 4, and then `widen` gives the lanes as int32
 *   multiplies_like(bits)    a width for which those three are the same, to compile fewer loops
 *   transpose(square)        of LANES vectors
 */

enum { PANEL = WIDTH * LANES, AHEAD = 4096 };

/* Calls a function with its last argument, the width of the codes, as a constant. */
#define WITH_BITS(bits, function, ...)                                                             \
    switch (bits) {                                                                                \
    case 1: function(__VA_ARGS__, 1); break;                                                       \
    case 2: function(__VA_ARGS__, 2); break;                                                       \
    case 3: function(__VA_ARGS__, 3); break;                                                       \
    case 4: function(__VA_ARGS__, 4); break;                                                       \
    case 5: function(__VA_ARGS__, 5); break;                                                       \
    case 6: function(__VA_ARGS__, 6); break;                                                       \
    case 7: function(__VA_ARGS__, 7); break;                                                       \
    default: function(__VA_ARGS__, 8);                                                             \
    }

typedef int32_t quad __attribute__((may_alias));

/* The unpacked code that stands for zero. */
INLINE float middle(const wlra_matrix *m, int bits) {
    return (float)((1 << bits) - !m->column_scales.count) / 2 - (float)shift(bits);
}

INLINE int32_t as_int(float value) {
    int32_t pattern;
    memcpy(&pattern, &value, sizeof pattern);
    return pattern;
}

INLINE floats to_floats(ints values) { return __builtin_convertvector(values, floats); }

/* Asks for some bytes at an `offset` that may lie past the end of their array. */
INLINE void prefetch(const void *base, int64_t offset, int bytes) {
    UNROLLED
    for (int line = 0; line < bytes; line += 64) {
        __builtin_prefetch((const void *)((uintptr_t)base + offset + line));
    }
}

/* Points `into` at `height` rows from `first`. Those past the matrix's end have a scale of 0. */
INLINE void load_tile(const layout *weights, int64_t first, int64_t height, tile *into) {
    const wlra_matrix *m = weights->matrix;
    int64_t count = least(height, m->rows - first), blocks = weights->blocks;
    int64_t last_chunk =
        (first + height - 1) * weights->row_bytes + (weights->chunk_count - 1) * 8 * m->bits;
    if (weights->regular && last_chunk + CHUNK <= m->codes.count) {
        into->codes = (const uint8_t *)m->codes.data + first * weights->row_bytes;
        into->stride = weights->row_bytes;
    } else {
        copy_codes(weights, first, count, height, into);
    }
    const uint16_t *scales = m->scales.data;
    float *widened = into->scales;
    if (m->block_rows == 1) {
        for (int64_t i = 0; i < count * blocks; i += 32)
            prefetch(scales, 2 * ((first + 2 * height) * blocks + i), 64);
        for (int64_t i = 0; i < count * blocks; i++)
            widened[i] = as_float((uint32_t)scales[first * blocks + i] << 16);
    } else {
        for (int64_t r = 0; r < count; r++)
            for (int64_t b = 0, start = (first + r) / m->block_rows * blocks; b < blocks; b++)
                widened[r * blocks + b] = as_float((uint32_t)scales[start + b] << 16);
    }
    for (int64_t i = count * blocks; i < height * blocks; i++)
        widened[i] = 0;
}

/* Writes the outputs of an input `row` from `first` on, with the gain, multiplier and bias. */
INLINE void store(const product *p, int64_t row, int64_t first, floats sums) {
    int64_t count = p->weights.matrix->rows - first;
    float *output = p->output + row * p->output_stride + first;
    sums *= (float)p->weights.matrix->gain;
    floats multiplier = (floats){0} + 1, bias = {0};
    if (count >= LANES) {
        if (p->multiplier)
            memcpy(&multiplier, p->multiplier + first, sizeof multiplier);
        if (p->bias)
            memcpy(&bias, p->bias + first, sizeof bias);
        sums = sums * multiplier + bias;
        memcpy(output, &sums, sizeof sums);
    } else {
        float spilled[LANES];
        memcpy(spilled, &sums, sizeof sums);
        for (int64_t i = 0; i < count; i++)
            output[i] = spilled[i] * (p->multiplier ? p->multiplier[first + i] : 1) +
                        (p->bias ? p->bias[first + i] : 0);
    }
}

#include "dequantize.h"
#include "few_rows.h"
#include "many_rows.h"
#include "quantize.h"

const path PATH = {
    .name = NAME,
    .supported = supported,
    .lanes = LANES,
    .height = HEIGHT,
    .panel = PANEL,
    .many = MANY,
    .quantize = quantize,
    .few_rows = few_rows,
    .many_rows = many_rows,
    .dequantize = dequantize,
    .accumulate = accumulate,
};
