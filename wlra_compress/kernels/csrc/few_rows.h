/* Part of loops.h: a product with few input rows, whose time goes to reading the weights.
 *
 * Each chunk is unpacked in registers and used at once. A vector holds columns of one weight row,
 * so one transposition at the end of a tile adds up the lanes of all its rows.
 */

enum { TOGETHER = 4 };

INLINE ints dot_chunk(const ints *codes, const ints *x, int bits) {
    ints sums = {0};
    UNROLLED
    for (int i = 0; i < PARTS; i++)
        sums = dot(sums, codes[i], x[i], bits);
    return widen(sums, bits);
}

/* With a `depth` of 0, each chunk has its own. */
INLINE floats dot_tile(const product *p, const tile *t, int64_t row, int depth, int bits) {
    int64_t chunks = p->weights.chunk_count, blocks = p->weights.blocks, stride = t->stride;
    const ints *values = (const ints *)p->x.values[row * p->x.depth * chunks];
    const term *terms = p->x.terms + row * p->x.depth * chunks;
    const uint8_t *depths = p->x.depths + row * chunks;
    ints square[LANES];
    for (int first = 0; first < LANES; first += TOGETHER) {
        const uint8_t *bytes = t->codes + first * stride;
        floats sums[TOGETHER] = {{0}};
        for (int64_t k = 0; k < chunks; k++) {
            const float *scales = t->scales + first * blocks + p->weights.chunks[k].block;
            UNROLLED
            for (int line = 0; line < TOGETHER * 8 * bits; line += 64)
                __builtin_prefetch(
                    (void *)((uintptr_t)bytes + AHEAD + k * TOGETHER * 8 * bits + line));
            ints codes[TOGETHER][PARTS];
            floats parts[TOGETHER];
            UNROLLED
            for (int r = 0; r < TOGETHER; r++) {
                unpack(bytes + r * stride + k * 8 * bits, bits, SPLITS && bits == 4, codes[r]);
                ints dots = dot_chunk(codes[r], values + k * PARTS, bits);
                parts[r] = to_floats(dots) * terms[k].step + terms[k].offset;
            }
            for (int d = 1; d < (depth ? depth : depths[k]); d++) {
                int64_t at = d * chunks + k;
                UNROLLED
                for (int r = 0; r < TOGETHER; r++) {
                    ints dots = dot_chunk(codes[r], values + at * PARTS, bits);
                    parts[r] += to_floats(dots) * terms[at].step + terms[at].offset;
                }
            }
            UNROLLED
            for (int r = 0; r < TOGETHER; r++)
                sums[r] += parts[r] * scales[r * blocks];
        }
        UNROLLED
        for (int r = 0; r < TOGETHER; r++)
            square[first + r] = (ints)sums[r];
    }
    transpose(square);
    UNROLLED
    for (int half = LANES / 2; half; half /= 2) {
        UNROLLED
        for (int i = 0; i < half; i++)
            square[i] = (ints)((floats)square[i] + (floats)square[i + half]);
    }
    return (floats)square[0];
}

INLINE void dot_tiles(const product *p, tile *t, int64_t first, int64_t end, int bits) {
    for (first *= LANES; first < end * LANES; first += LANES) {
        load_tile(&p->weights, first, LANES, t);
        for (int64_t row = 0; row < p->input.rows; row++)
            store(p, row, first,
                  p->input_bits == 24 ? dot_tile(p, t, row, 3, bits)
                                      : dot_tile(p, t, row, 0, bits));
    }
}

static TARGET int few_rows(const void *job, queue *items) {
    const product *p = job;
    arena memory = {0};
    tile t = new_tile(&p->weights, &memory);
    int64_t first, end;
    while (!memory.failed && claim(items, &first, &end))
        WITH_BITS(p->weights.matrix->bits, dot_tiles, p, &t, first, end)
    return release(&memory);
}
