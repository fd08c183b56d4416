#include "internal.h"

layout lay_out(const wlra_matrix *matrix, arena *memory) {
    int64_t columns = matrix->columns, width = least(matrix->block_columns, columns);
    layout weights = {
        .matrix = matrix,
        .row_bytes = ceil_div(columns * matrix->bits, 8),
        .blocks = ceil_div(columns, width),
        .regular = width % CHUNK == 0 || width == columns,
    };
    weights.chunks = allocate(memory, weights.blocks * ceil_div(width, CHUNK) * sizeof(chunk));
    for (int64_t block = 0; weights.chunks && block < weights.blocks; block++) {
        int64_t end = least(columns, (block + 1) * width);
        for (int64_t start = block * width; start < end; start += CHUNK)
            weights.chunks[weights.chunk_count++] =
                (chunk){(int32_t)start, (int32_t)least(CHUNK, end - start), (int32_t)block};
    }
    return weights;
}

static int64_t spare_stride(const layout *weights) {
    return weights->chunk_count * 8 * weights->matrix->bits;
}

tile new_tile(const layout *weights, arena *memory) {
    return (tile){
        .scales = allocate(memory, MOST_LANES * weights->blocks * sizeof(float)),
        .spare = allocate(memory, MOST_LANES * spare_stride(weights) + CHUNK),
    };
}

/* Gives each chunk of a row its own bytes, for blocks that do not end where chunks of 64 would. */
static void spread(const layout *weights, const uint8_t *row, uint8_t *into) {
    int64_t bits = weights->matrix->bits;
    for (int64_t k = 0; k < weights->chunk_count; k++, into += 8 * bits) {
        int64_t bit = weights->chunks[k].start * bits, byte = bit / 8;
        for (int64_t i = 0; i < ceil_div(weights->chunks[k].count * bits, 8); i++) {
            unsigned next = byte + i + 1 < weights->row_bytes ? row[byte + i + 1] : 0;
            into[i] = (uint8_t)((row[byte + i] | next << 8) >> bit % 8);
        }
    }
}

/* Copies `count` rows that cannot be read in place, and pads them with zeros to `height`. */
void copy_codes(const layout *weights, int64_t first, int64_t count, int64_t height, tile *into) {
    const uint8_t *rows = (const uint8_t *)weights->matrix->codes.data + first * weights->row_bytes;
    into->codes = into->spare;
    into->stride = spare_stride(weights);
    memset(into->spare, 0, height * into->stride + CHUNK);
    for (int64_t r = 0; r < count; r++, rows += weights->row_bytes) {
        if (weights->regular)
            memcpy(into->spare + r * into->stride, rows, weights->row_bytes);
        else
            spread(weights, rows, into->spare + r * into->stride);
    }
}
