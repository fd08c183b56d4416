/* Part of loops.h: input rows as digits. Nothing of one row enters the digits of another.
 *
 * A chunk's first digit has a step of its largest magnitude over 127, and each further digit a step
 * 254 times as fine. `quantize_inputs` in plain.py is the same in torch.
 */

enum { MAGNITUDE = 0x7fffffff, INFINITE = 0x7f800000, OUTLIER_OCTAVES = 6, MANTISSA_BITS = 23 };

/* Copies the columns of a patch whose channels are neighbours in memory, by squares of LANES
 * channels and LANES kernel positions. Returns how many, and writes a few floats beyond them.
 */
INLINE int64_t transpose_patch(const source *in, const float *x, int64_t columns, float *into) {
    int64_t taps = in->taps, channels = columns / taps / LANES * LANES;
    for (int64_t channel = 0; channel < channels; channel += LANES) {
        /* The last square comes first, since it spills into the next channel. */
        for (int64_t tap = (taps - 1) / LANES * LANES; tap >= 0; tap -= LANES) {
            ints square[LANES];
            UNROLLED
            for (int i = 0; i < LANES; i++) {
                memcpy(&square[i], x + channel + in->column_offsets[least(tap + i, taps - 1)],
                       sizeof(ints));
            }
            transpose(square);
            UNROLLED
            for (int i = 0; i < LANES; i++) {
                memcpy(into + (channel + i) * taps + tap, &square[i], sizeof(ints));
            }
        }
    }
    return channels * taps;
}

/* Copies an input row so that each chunk has 64 entries, unless it is that way already. */
INLINE const float *chunked(const product *p, int64_t row, float *restrict spare) {
    const source *in = &p->input;
    const float *x = in->data + (in->row_starts ? in->row_starts[row] : row * in->stride);
    int64_t columns = p->weights.matrix->columns, done = 0;
    bool gathered = in->row_starts && in->taps != 1;
    if (!gathered && p->weights.chunk_count * CHUNK == columns)
        return x;
    if (gathered && in->taps && p->weights.regular) {
        done = transpose_patch(in, x, columns, spare);
        memset(spare + columns, 0, LANES * sizeof(float));
    }
    for (int64_t k = done / CHUNK; k < p->weights.chunk_count; k++) {
        chunk c = p->weights.chunks[k];
        if (gathered) {
            const int64_t *offsets = in->column_offsets + c.start;
            for (int64_t j = most(0, done - c.start); j < c.count; j++)
                spare[k * CHUNK + j] = x[offsets[j]];
        } else {
            memcpy(spare + k * CHUNK, x + c.start, c.count * sizeof(float));
        }
    }
    return spare;
}

/* Does `chunked`, and applies any column scales. */
INLINE const float *scaled(const product *p, int64_t row, float *spare) {
    wlra_array scales = p->weights.matrix->column_scales;
    const float *x = chunked(p, row, spare);
    for (int64_t j = 0; j < scales.count; j++)
        spare[j] = x[j] * bfloat16_at(scales, j);
    return scales.count ? spare : x;
}

/* Returns the magnitude, as a bit pattern, above which an entry is an outlier of its row.
 *
 * The mean of the exponents gives a typical size that a few huge entries hardly move.
 */
INLINE int64_t outlier_bound(const float *x, int64_t count) {
    int64_t exponents = 0, nonzero = 0;
    for (int64_t start = 0; start < count; start += 1 << 16) {
        int32_t sum = 0, seen = 0;
        for (int64_t j = start; j < least(count, start + (1 << 16)); j++) {
            int32_t exponent = (as_int(x[j]) & MAGNITUDE) >> MANTISSA_BITS;
            sum += exponent;
            seen += exponent != 0;
        }
        exponents += sum;
        nonzero += seen;
    }
    return (exponents / most(1, nonzero) + 1 + OUTLIER_OCTAVES) << MANTISSA_BITS;
}

INLINE int32_t largest_magnitude(const float *x) {
    int32_t peak = 0;
    for (int j = 0; j < CHUNK; j++) {
        int32_t magnitude = as_int(x[j]) & MAGNITUDE;
        peak = magnitude > peak ? magnitude : peak;
    }
    return peak;
}

/* Rounds `rest` to `values`, leaves the next digit's share in it, and returns their sum. */
INLINE int32_t next_digit(float *restrict rest, int8_t *restrict values, bool split) {
    /* Adding this leaves the nearest integer in the low bits. */
    const float magic = 0x1.8p23f;
    int8_t rounded[CHUNK];
    uint32_t sum = 0;
    for (int j = 0; j < CHUNK; j++) {
        int32_t nearest = (int32_t)((uint32_t)as_int(rest[j] + magic) - as_int(magic));
        rest[j] = (rest[j] - (float)nearest) * 254;
        rounded[j] = (int8_t)nearest;
        sum += nearest;
    }
    if (split) {
        for (int j = 0; j < CHUNK / 2; j++) {
            values[j] = rounded[2 * j];
            values[CHUNK / 2 + j] = rounded[2 * j + 1];
        }
    } else {
        memcpy(values, rounded, CHUNK);
    }
    return (int32_t)sum;
}

INLINE void quantize_row(const product *p, int64_t group, int64_t r, const float *x) {
    int64_t chunks = p->weights.chunk_count, height = p->x.height;
    int bits = (int)p->weights.matrix->bits;
    int64_t bound = p->input_bits == 8 ? outlier_bound(x, chunks * CHUNK) : 0;
    /* With few rows, every lane adds its share of the offset. */
    float centre = middle(p->weights.matrix, bits) / (height == 1 ? LANES : 1);
    for (int64_t k = 0; k < chunks; k++, x += CHUNK) {
        int32_t peak = largest_magnitude(x);
        /* A NaN step spoils the whole row, as a NaN or an infinity does in torch. */
        float step = peak < INFINITE ? as_float(peak) * (1.0f / 127) : __builtin_nanf("");
        float inverse = step >= 0x1p-126f ? 1 / step : 0, rest[CHUNK];
        for (int j = 0; j < CHUNK; j++)
            rest[j] = x[j] * inverse;
        uint8_t *depth = &p->x.depths[group * chunks + k];
        for (int d = 0; d < (peak >= bound ? p->x.depth : 1); d++, step *= 1.0f / 254) {
            int64_t at = ((group * p->x.depth + d) * chunks + k) * height;
            if (d == *depth) {
                /* The group's other rows add exactly nothing with a digit that they lack. */
                for (int64_t other = 0; other < height; other++) {
                    memset(p->x.values[at + other], 0, CHUNK);
                    p->x.terms[at + other] = (term){0, 0};
                }
                ++*depth;
                p->x.deep[group] |= d > 0;
            }
            int32_t sum = next_digit(rest, p->x.values[at + r], SPLITS && bits == 4 && height == 1);
            p->x.terms[at + r] = (term){step, -centre * (float)sum * step};
        }
    }
}

static TARGET int quantize(const void *job, queue *items) {
    const product *p = job;
    int64_t chunks = p->weights.chunk_count, height = p->x.height, first, end;
    arena memory = {0};
    float *spare = allocate(&memory, (chunks * CHUNK + LANES) * sizeof(float));
    if (spare)
        memset(spare, 0, chunks * CHUNK * sizeof(float));
    while (spare && claim(items, &first, &end)) {
        memset(p->x.depths + first * chunks, 0, (end - first) * chunks);
        memset(p->x.deep + first, 0, (end - first) * sizeof(bool));
        for (int64_t group = first; group < end; group++)
            for (int64_t r = 0; r < height && group * height + r < p->input.rows; r++)
                quantize_row(p, group, r, scaled(p, group * height + r, spare));
    }
    return release(&memory);
}
