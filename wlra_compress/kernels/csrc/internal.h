/* What the files of the library share.
 *
 * A product works on chunks: up to 64 neighbouring columns that share a weight scale. The inputs
 * of a chunk become up to three signed 8-bit digits, each the rounding error of the one before.
 * So one integer dot product serves 8-bit inputs, and those that keep float32's precision.
 */
#ifndef WLRA_INTERNAL_H
#define WLRA_INTERNAL_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "wlra.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernel needs a little-endian processor."
#endif

enum {
    CHUNK = 64,
    QUADS = CHUNK / 4, /* a lane of an integer dot product takes four columns */
    MOST_LANES = 16,
};

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }
static inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

static inline float as_float(uint32_t pattern) {
    float value;
    memcpy(&value, &pattern, sizeof value);
    return value;
}

static inline float bfloat16_at(wlra_array array, int64_t index) {
    return as_float((uint32_t)((const uint16_t *)array.data)[index] << 16);
}

/* memory.c: allocations on cache lines, which are freed together. */

typedef struct {
    void *last;
    bool failed;
} arena;

void *allocate(arena *memory, int64_t bytes);
int release(arena *memory); /* returns WLRA_NO_MEMORY if any allocation failed */

/* threads.c */

typedef struct {
    wlra_parallel parallel;
    int64_t threads;
} team;

typedef struct {
    atomic_llong next;
    int64_t count, fewest, threads;
} queue;

/* Each thread of `workers` runs this once, and claims items until none is left. */
typedef int (*worker)(const void *job, queue *items);

/* Shares `count` items among the threads, if their `cost` in multiply-adds each is worth it. */
int share(team workers, int64_t count, int64_t cost, worker work, const void *job);
bool claim(queue *items, int64_t *first, int64_t *end);

/* tiles.c: rows of a matrix in the one shape that the vector loops read. */

typedef struct {
    int32_t start, count, block;
} chunk;

typedef struct {
    const wlra_matrix *matrix;
    int64_t row_bytes, blocks, chunk_count;
    chunk *chunks;
    bool regular; /* whether chunk k starts at column 64 * k */
} layout;

/* Chunk k of row r starts at codes + r * stride + k * 8 * bits, and 64 bytes can be read there. */
typedef struct {
    const uint8_t *codes;
    int64_t stride;
    float *scales; /* (rows, blocks) */
    uint8_t *spare;
} tile;

layout lay_out(const wlra_matrix *matrix, arena *memory);
tile new_tile(const layout *weights, arena *memory);
void copy_codes(const layout *weights, int64_t first, int64_t count, int64_t height, tile *into);

/* One product with one matrix. */

typedef struct {
    const float *data;
    int64_t rows, stride;
    const int64_t *row_starts, *column_offsets; /* both null for plain rows */
    int64_t taps; /* the columns of each channel if channels are neighbours in memory, or 0 */
} source;

typedef struct {
    float step, offset; /* a digit adds step * (codes . values) + offset, before the weight scale */
} term;

/* The digits of groups of `height` input rows, at (group, digit, chunk, row). */
typedef struct {
    int64_t height, depth;
    int8_t (*values)[CHUNK];
    term *terms;
    uint8_t *depths; /* (group, chunk): the digits in use */
    bool *deep;      /* (group): whether any chunk has more than one */
} digits;

typedef struct {
    layout weights;
    source input;
    int64_t input_bits;
    digits x;
    float *output;
    int64_t output_stride;
    const float *multiplier, *bias;
} product;

/* The loops of one instruction set. loops.h fills it in. */
typedef struct {
    const char *name;
    bool (*supported)(void);
    int64_t lanes, height, panel, many;
    worker quantize;  /* items are groups of input rows */
    worker few_rows;  /* items are tiles of `lanes` weight rows */
    worker many_rows; /* items are panels of `panel` weight rows */
    void (*dequantize)(const layout *weights, int64_t row, tile *scratch, float *output);
    void (*accumulate)(float *sums, const float *factors, const float *rows, int64_t columns);
} path;

extern const path avx512vbmi_path, avx512_path, avx2_path, neon_path, portable_path;

/* outliers.c: the integers that are too large for their codes. */

typedef struct {
    int32_t row, column, value;
} outlier;

int multiply_outliers(team workers, const product *p);
void add_outliers(const wlra_matrix *matrix, int64_t row, float *output);

/* checks.c. With each side at most LONGEST, no product of two overflows. */

enum { LONGEST = 1 << 30 };

static inline bool within(int64_t value, int64_t low, int64_t high) {
    return low <= value && value <= high;
}

bool holds(wlra_array array, int64_t count, size_t item);
bool holds_codes(const wlra_matrix *matrix);
int check_layer(const wlra_layer *layer, int size);
int check_product(const wlra_layer *layer, const wlra_call *call);
int check_lookup(const wlra_layer *layer, const wlra_call *call);

/* Returns the place of a row among the stacked bands, or -1 if that is out of range. */
static inline int64_t place_of(const wlra_layer *layer, int64_t width, int64_t row) {
    const uint8_t *bytes = (const uint8_t *)layer->places.data + row * width;
    int64_t place = width ? 0 : row;
    for (int64_t i = 0; i < width; i++)
        place |= (int64_t)bytes[i] << 8 * i;
    return place < layer->outputs ? place : -1;
}

/* paths.c */

const path *path_at(int64_t index);

#endif
