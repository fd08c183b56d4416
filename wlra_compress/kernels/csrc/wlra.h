/* Products and lookups straight from packed weights, and their entropy coding. docs/format.md lays
 * out both.
 *
 * The library links to neither torch nor Python and keeps no state, so any thread may call it.
 * Every pointer comes with its count, and a call checks all of them before it reads.
 */
#ifndef WLRA_H
#define WLRA_H

#include <stdint.h>

/* Raise it with any change to this file, here and in library.py. */
#define WLRA_INTERFACE 3

#ifdef _WIN32
#define WLRA_EXPORT __declspec(dllexport)
#else
#define WLRA_EXPORT __attribute__((visibility("default")))
#endif

enum { WLRA_AXES = 8 };
enum { WLRA_OK, WLRA_BAD_SIZE, WLRA_BAD_INDEX, WLRA_BAD_PATH, WLRA_NO_MEMORY, WLRA_BAD_STREAM };

/* `count` is in elements. An optional array that is absent has a count of 0. */
typedef struct {
    void *data;
    int64_t count;
} wlra_array;

/* An entry is gain * scale * (code - (2^bits - 1) / 2), with one scale for each block.
 * With column scales it is gain * scale * column scale * (code - 2^(bits - 1) + any outlier), and
 * each block is one row.
 */
typedef struct {
    wlra_array codes;         /* uint8: each row is a little-endian bit stream of whole bytes */
    wlra_array scales;        /* bfloat16 */
    wlra_array column_scales; /* optional; bfloat16 */
    wlra_array outliers; /* int32: a row, a column and a value for each, in the order of the rows */
    int64_t rows, columns, bits, block_rows, block_columns;
    double gain;
} wlra_matrix;

/* Some rows of a layer's matrix: left * right, or left alone if `right` has no rows. */
typedef struct {
    wlra_matrix left, right;
} wlra_band;

/* The (outputs, inputs) matrix A, whose row i is row places[i] of the stacked bands. */
typedef struct {
    int64_t outputs, inputs;
    int64_t input_bits;    /* 8, 16 or 24: the precision of each group of 64 inputs */
    wlra_array places;     /* optional; little-endian integers of equal length, as uint8 */
    wlra_array multiplier; /* optional; float, one for each output */
    wlra_array bias;       /* optional; float, one for each output */
    int64_t band_count;
    wlra_band bands[];
} wlra_layer;

/* Runs work(data) on each of `threads` threads, and waits. OpenMP's GOMP_parallel is one. */
typedef void (*wlra_parallel)(void (*work)(void *), void *data, unsigned threads, unsigned flags);

typedef struct {
    int64_t path;           /* an index for which wlra_path gives a name */
    wlra_parallel parallel; /* or null, for the calling thread alone */
    int64_t threads, rows;
    wlra_array input, output;
    /* With any `column_axes`, the input is a strided view, as the patches of a convolution are. */
    int64_t row_axes, column_axes, sizes[WLRA_AXES], strides[WLRA_AXES];
} wlra_call;

/* The coded integers of a matrix. `words` and `raw` end in 8 further bytes of any value. */
typedef struct {
    wlra_array row_classes, column_classes; /* uint8 */
    wlra_array contexts;                    /* uint8: the table for each sum of two classes */
    wlra_array frequencies;                 /* uint16: 88 for each table */
    wlra_array states;                      /* uint32: one for each lane, which a call overwrites */
    wlra_array words, raw;                  /* bytes */
    int64_t has_signs;
} wlra_stream;

/* Tiles of a matrix that do not depend on each other, of at most 64 x 64 entries. */
typedef struct {
    wlra_array parts; /* float (4, count, height, width): values, scales, from right, from below */
    wlra_array upward, leftward; /* float: each tile's square blocks of the two sides' feedback */
    int64_t count, height, width;
    int64_t half; /* half of a grid's levels, or 0 to round each target times its scale */
    wlra_parallel parallel;
    int64_t threads;
} wlra_tiles;

WLRA_EXPORT int wlra_interface(void);

/* Names the index-th path that this processor can run, fastest first. Null ends the list. */
WLRA_EXPORT const char *wlra_path(int64_t index);

/* output = input * A^T * multiplier + bias, for (rows, inputs) floats. `size` is the layer's. */
WLRA_EXPORT int wlra_multiply(const wlra_layer *layer, int size, const wlra_call *call);

/* output = the rows of A at the int64 indices in `input`. */
WLRA_EXPORT int wlra_look_up(const wlra_layer *layer, int size, const wlra_call *call);

/* Fills the matrix's codes and outliers. Integers without signs are their own codes. */
WLRA_EXPORT int wlra_decode(const wlra_stream *stream, const wlra_matrix *matrix);

/* Codes int32 `values` into the end of `words` and the start of `raw`, and counts their bytes. */
WLRA_EXPORT int wlra_encode(const wlra_stream *stream, const wlra_array *values,
                            int64_t written[2]);

/* Rounds with feedback. The values become their errors, and "from right" what they pass upward. */
WLRA_EXPORT int wlra_round(const wlra_tiles *tiles);

#endif
