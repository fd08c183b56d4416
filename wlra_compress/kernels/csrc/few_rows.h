/* Part of loops.h: a product with few input rows, whose time goes to reading the weights.
 *
 * Each chunk is unpacked in registers and used at once. A vector holds columns of one weight row,
 * so one transposition at the end of a tile adds up the lanes of all its rows.
 */

enum { TOGETHER = 4 };

/* What the loop over chunks reads. As a local, it stays in registers. */
typedef struct {
    const uint8_t *bytes;
    const float *scales;
    const chunk *chunks;
    const ints *values;
    const term *terms;
    int64_t stride, blocks, count;
} cursor;

/* Adds the digits from `first` to `end` of chunk k, for TOGETHER weight rows, to their `sums`. */
INLINE void dot_chunk(cursor c, int64_t k, int first, int end, floats *sums, int bits) {
    const float *scales = c.scales + c.chunks[k].block;
    UNROLLED
    for (int r = 0; r < TOGETHER; r++) {
        ints codes[PARTS];
        floats part = -(floats){0}; /* adding to minus zero takes no instruction */
        unpack(c.bytes + k * 8 * bits + r * c.stride, bits, SPLITS && bits == 4, codes);
        UNROLLED
        for (int d = first; d < end; d++) {
            int64_t at = d * c.count + k;
            ints dots = {0};
            UNROLLED
            for (int i = 0; i < PARTS; i++) {
                dots = dot(dots, codes[i], c.values[at * PARTS + i], bits);
            }
            floats digit = to_floats(widen(dots, bits)) * c.terms[at].step + c.terms[at].offset;
            part += digit;
        }
        sums[r] += part * scales[r * c.blocks];
    }
}

INLINE void dot_chunks(cursor c, int depth, floats *sums, int bits) {
    for (int64_t k = 0; k < c.count; k++) {
        prefetch(c.bytes, AHEAD + TOGETHER * (c.stride + k * 8 * bits), TOGETHER * 8 * bits);
        dot_chunk(c, k, 0, depth, sums, bits);
    }
}

/* Leaves the lanes of each weight row's sum in `square`. */
INLINE void dot_rows(const product *p, const tile *t, int64_t row, ints *square, int bits) {
    int64_t count = p->weights.chunk_count, start = row * p->x.depth * count;
    cursor c = {t->codes,           t->scales, p->weights.chunks, (const ints *)p->x.values[start],
                p->x.terms + start, t->stride, p->weights.blocks, count};
    const uint8_t *depths = p->x.depths + row * count;
    for (int first = 0; first < LANES; first += TOGETHER) {
        floats sums[TOGETHER] = {{0}};
        if (p->input_bits == 24) {
            dot_chunks(c, 3, sums, bits);
        } else {
            dot_chunks(c, 1, sums, bits);
            for (int64_t k = 0; p->x.deep[row] && k < count; k++)
                if (depths[k] > 1)
                    dot_chunk(c, k, 1, 2, sums, bits);
        }
        UNROLLED
        for (int r = 0; r < TOGETHER; r++) {
            square[first + r] = (ints)sums[r];
        }
        c.bytes += TOGETHER * c.stride;
        c.scales += TOGETHER * c.blocks;
    }
}

/* Not inlined, since the caller's variables would crowd the loops out of the registers. */
static TARGET __attribute__((noinline)) void dot_tile(const product *p, const tile *t, int64_t row,
                                                      int64_t first) {
    ints square[LANES];
    WITH_BITS(p->weights.matrix->bits, dot_rows, p, t, row, square)
    transpose(square);
    UNROLLED
    for (int half = LANES / 2; half; half /= 2) {
        UNROLLED
        for (int i = 0; i < half; i++) {
            square[i] = (ints)((floats)square[i] + (floats)square[i + half]);
        }
    }
    store(p, row, first, (floats)square[0]);
}

static TARGET int few_rows(const void *job, queue *items) {
    const product *p = job;
    arena memory = {0};
    tile t = new_tile(&p->weights, &memory);
    int64_t first, end;
    while (!memory.failed && claim(items, &first, &end)) {
        for (first *= LANES; first < end * LANES; first += LANES) {
            load_tile(&p->weights, first, LANES, &t);
            for (int64_t row = 0; row < p->input.rows; row++)
                dot_tile(p, &t, row, first);
        }
    }
    return release(&memory);
}
