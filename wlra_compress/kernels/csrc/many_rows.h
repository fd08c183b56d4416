/* Part of loops.h: a product with many input rows, whose time goes to arithmetic.
 *
 * A panel of weight rows is unpacked once, into the cache, and interleaved so that a vector holds
 * four columns of LANES rows. Each lane then sums one output, with no sum across lanes.
 */

typedef struct {
    ints (*codes)[WIDTH];    /* for each quad of each chunk */
    floats (*scales)[WIDTH]; /* for each block */
} panel;

INLINE void fill_panel(const layout *weights, int64_t first, tile *t, panel into, int bits) {
    for (int v = 0; v < WIDTH; v++, first += LANES) {
        /* Past the matrix's end, repeat a row. Those outputs are not stored. */
        load_tile(weights, least(first, weights->matrix->rows - 1), LANES, t);
        for (int64_t k = 0; k < weights->chunk_count; k++) {
            ints squares[PARTS][LANES];
            prefetch(t->codes, LANES * (t->stride + k * 8 * bits), LANES * 8 * bits);
            UNROLLED
            for (int r = 0; r < LANES; r++) {
                ints codes[PARTS];
                unpack(t->codes + r * t->stride + k * 8 * bits, bits, false, codes);
                UNROLLED
                for (int i = 0; i < PARTS; i++)
                    squares[i][r] = codes[i];
            }
            UNROLLED
            for (int i = 0; i < PARTS; i++) {
                transpose(squares[i]);
                UNROLLED
                for (int q = 0; q < LANES; q++)
                    into.codes[k * QUADS + i * LANES + q][v] = squares[i][q];
            }
        }
        for (int64_t b = 0; b < weights->blocks; b++)
            for (int r = 0; r < LANES; r++)
                ((float *)&into.scales[b][v])[r] = t->scales[r * weights->blocks + b];
    }
}

INLINE void dot_quad(const ints *codes, const quad *x, ints sums[HEIGHT][WIDTH], int bits) {
    UNROLLED
    for (int r = 0; r < HEIGHT; r++) {
        ints four = (ints){0} + x[r * QUADS];
        UNROLLED
        for (int v = 0; v < WIDTH; v++) {
            sums[r][v] = dot(sums[r][v], codes[v], four, bits);
        }
    }
}

INLINE void add_widened(ints totals[HEIGHT][WIDTH], ints sums[HEIGHT][WIDTH], int bits) {
    UNROLLED
    for (int i = 0; i < HEIGHT * WIDTH; i++) {
        totals[i / WIDTH][i % WIDTH] += widen(sums[i / WIDTH][i % WIDTH], bits);
    }
}

/* Adds one digit of one chunk, for HEIGHT input rows, to their `outputs`. */
INLINE void dot_block(ints (*codes)[WIDTH], const floats *scales, const quad *x, const term *terms,
                      int quads, floats outputs[HEIGHT][WIDTH], int bits) {
    ints totals[HEIGHT][WIDTH] = {{{0}}};
    /* Keep the outputs in memory. GCC would give them the registers that the codes need. */
    __asm__ volatile("" : : "r"(outputs) : "memory");
    if (quads == QUADS) {
        UNROLLED
        for (int first = 0; first < QUADS; first += run(bits)) {
            ints sums[HEIGHT][WIDTH] = {{{0}}};
            UNROLLED
            for (int q = 0; q < run(bits); q++) {
                dot_quad(codes[first + q], x + first + q, sums, bits);
            }
            add_widened(totals, sums, bits);
        }
    } else {
        for (int first = 0; first < quads; first += 4) {
            ints sums[HEIGHT][WIDTH] = {{{0}}};
            UNROLLED
            for (int q = 0; q < 4; q++) {
                dot_quad(codes[first + q], x + first + q, sums, bits);
            }
            add_widened(totals, sums, bits);
        }
    }
    UNROLLED
    for (int i = 0; i < HEIGHT * WIDTH; i++) {
        int r = i / WIDTH, v = i % WIDTH;
        outputs[r][v] += (to_floats(totals[r][v]) * terms[r].step + terms[r].offset) * scales[v];
    }
}

INLINE void dot_panel(const product *p, int64_t first, panel weights, int bits) {
    int64_t chunks = p->weights.chunk_count;
    for (int64_t group = 0; group * HEIGHT < p->input.rows; group++) {
        /* Cleared by a hidden zero, since GCC's string instruction waits for earlier stores. */
        floats outputs[HEIGHT][WIDTH], zero = {0};
        __asm__("" : "+m"(zero));
        UNROLLED
        for (int r = 0; r < HEIGHT; r++) {
            UNROLLED
            for (int v = 0; v < WIDTH; v++) {
                outputs[r][v] = zero;
            }
            prefetch(p->output, 4 * ((group * HEIGHT + r) * p->output_stride + first), 4 * PANEL);
        }
        for (int64_t k = 0; k < chunks; k++) {
            chunk c = p->weights.chunks[k];
            for (int d = 0; d < p->x.depths[group * chunks + k]; d++) {
                int64_t at = ((group * p->x.depth + d) * chunks + k) * HEIGHT;
                const quad *x = (const quad *)p->x.values[at];
                /* A constant length lets the compiler unroll the loop and keep all in registers. */
                if (c.count > CHUNK - 16)
                    dot_block(weights.codes + k * QUADS, weights.scales[c.block], x,
                              p->x.terms + at, QUADS, outputs, bits);
                else
                    dot_block(weights.codes + k * QUADS, weights.scales[c.block], x,
                              p->x.terms + at, (c.count + 3) / 4, outputs, bits);
            }
        }
        for (int r = 0; r < HEIGHT && group * HEIGHT + r < p->input.rows; r++)
            for (int v = 0; v < WIDTH && first + v * LANES < p->weights.matrix->rows; v++)
                store(p, group * HEIGHT + r, first + v * LANES, outputs[r][v]);
    }
}

static TARGET int many_rows(const void *job, queue *items) {
    const product *p = job;
    arena memory = {0};
    tile t = new_tile(&p->weights, &memory);
    panel weights = {
        allocate(&memory, p->weights.chunk_count * QUADS * sizeof *weights.codes),
        allocate(&memory, p->weights.blocks * sizeof *weights.scales),
    };
    int64_t first, end;
    while (!memory.failed && claim(items, &first, &end))
        for (; first < end; first++) {
            WITH_BITS(p->weights.matrix->bits, fill_panel, &p->weights, first * PANEL, &t, weights)
            WITH_BITS(multiplies_like(p->weights.matrix->bits), dot_panel, p, first * PANEL,
                      weights)
        }
    return release(&memory);
}
