/* Part of loops.h: rows of a matrix as floats. */

INLINE void dequantize_row(const layout *weights, const tile *row, float *output, int bits) {
    float gain = (float)weights->matrix->gain, centre = middle(weights->matrix, bits);
    for (int64_t k = 0; k < weights->chunk_count; k++) {
        chunk c = weights->chunks[k];
        ints codes[PARTS];
        unpack(row->codes + k * 8 * bits, bits, false, codes);
        const uint8_t *bytes = (const uint8_t *)codes;
        float scale = row->scales[c.block], values[CHUNK];
        for (int j = 0; j < CHUNK; j++)
            values[j] =
                ((float)(shift(bits) ? (int8_t)bytes[j] : bytes[j]) - centre) * scale * gain;
        if (c.count == CHUNK)
            memcpy(output + c.start, values, sizeof values);
        else
            memcpy(output + c.start, values, c.count * sizeof(float));
    }
}

static TARGET void dequantize(const layout *weights, int64_t row, tile *scratch, float *output) {
    load_tile(weights, row, 1, scratch);
    WITH_BITS(weights->matrix->bits, dequantize_row, weights, scratch, output)
    wlra_array column_scales = weights->matrix->column_scales;
    add_outliers(weights->matrix, row, output);
    for (int64_t j = 0; j < column_scales.count; j++)
        output[j] *= bfloat16_at(column_scales, j);
}

/* Adds four `rows`, each times its factor, to `sums`. */
static TARGET void accumulate(float *restrict sums, const float *restrict factors,
                              const float *restrict rows, int64_t columns) {
    for (int64_t j = 0; j < columns; j++)
        sums[j] += factors[0] * rows[j] + factors[1] * rows[columns + j] +
                   factors[2] * rows[2 * columns + j] + factors[3] * rows[3 * columns + j];
}
