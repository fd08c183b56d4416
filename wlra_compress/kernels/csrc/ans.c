/* Interleaved rANS for a matrix of integers. docs/format.md gives the stream, and ans.py its twin.
 */
#include "internal.h"

enum { SYMBOLS = 88, DIRECT = 8, PRECISION = 12, TOTAL = 1 << PRECISION, LOW = 1 << 16 };
enum { PADDING = 8, MOST_TABLES = 256, RUN = 256 };

typedef struct {
    uint16_t frequencies[SYMBOLS], starts[SYMBOLS];
    uint8_t slots[TOTAL]; /* the symbol that each remainder of a state stands for */
} table;

static int64_t highest(wlra_array bytes) {
    int64_t found = 0;
    for (int64_t i = 0; i < bytes.count; i++)
        found = most(found, ((const uint8_t *)bytes.data)[i]);
    return found;
}

static bool holds_bytes(wlra_array array, int64_t fewest) {
    return array.data && within(array.count, fewest, (int64_t)1 << 59);
}

static bool is_stream(const wlra_stream *s) {
    int64_t tables = s ? s->frequencies.count / SYMBOLS : 0;
    return within(tables, 1, MOST_TABLES) &&
           holds(s->frequencies, tables * SYMBOLS, sizeof(uint16_t)) &&
           within(s->row_classes.count, 1, LONGEST) && s->row_classes.data &&
           within(s->column_classes.count, 1, LONGEST) && s->column_classes.data &&
           holds_bytes(s->contexts, highest(s->row_classes) + highest(s->column_classes) + 1) &&
           highest(s->contexts) < tables && within(s->states.count, 1, LONGEST) &&
           holds(s->states, s->states.count, sizeof(uint32_t)) && holds_bytes(s->words, PADDING) &&
           holds_bytes(s->raw, PADDING);
}

/* Returns null if memory runs out, or if the frequencies of a table do not add up. */
static table *build_tables(wlra_array frequencies, arena *memory) {
    const uint16_t *next = frequencies.data;
    table *tables = allocate(memory, frequencies.count / SYMBOLS * sizeof *tables);
    for (table *t = tables; t && t < tables + frequencies.count / SYMBOLS; t++) {
        int start = 0;
        for (int s = 0; s < SYMBOLS; s++, start += *next++) {
            if (start + *next > TOTAL)
                return NULL;
            t->frequencies[s] = *next;
            t->starts[s] = (uint16_t)start;
            memset(t->slots + start, s, *next);
        }
        if (start != TOTAL)
            return NULL;
    }
    return tables;
}

/* A run of one row is read in three short loops, each of which fits in the registers. A read past
 * the end of a stream gets its padding, and the positions are compared last.
 */
typedef struct {
    int64_t lane, word, bit, outliers;
    uint8_t symbols[RUN];
    int32_t values[RUN + 8];
} reader;

static void read_symbols(const wlra_stream *s, const table *tables, const uint8_t *contexts,
                         const uint8_t *classes, int64_t count, reader *restrict r) {
    const uint8_t *words = s->words.data;
    uint32_t *states = s->states.data, *state = states + r->lane, *last = states + s->states.count;
    int64_t at = r->word, end = s->words.count - PADDING;
    for (int64_t j = 0; j < count; j++) {
        const table *t = tables + contexts[classes[j]];
        uint32_t slot = *state % TOTAL, index = r->symbols[j] = t->slots[slot];
        uint32_t x = t->frequencies[index] * (*state >> PRECISION) + slot - t->starts[index];
        uint32_t refills = -(uint32_t)(x < LOW);
        uint16_t word;
        memcpy(&word, words + least(at, end), sizeof word);
        *state = x ^ ((x ^ (x << 16 | word)) & refills);
        at += refills & 2;
        state = state + 1 == last ? states : state + 1;
    }
    r->lane = state - states;
    r->word = at;
}

/* What a symbol leaves to the raw bits: the low bits of its magnitude, and then its sign. */
typedef struct {
    uint32_t least, low, sign, length;
} bucket;

static void read_values(wlra_array raw, const bucket *buckets, int64_t count, reader *restrict r) {
    int64_t bit = r->bit, end = raw.count - PADDING;
    for (int64_t j = 0; j < count; j++) {
        const bucket *b = buckets + r->symbols[j];
        uint32_t bits;
        memcpy(&bits, (const uint8_t *)raw.data + least(bit >> 3, end), sizeof bits);
        bits >>= bit & 7;
        uint32_t negative = (bits & b->sign) != 0;
        r->values[j] = (int32_t)(((b->least + (bits & b->low)) ^ -negative) + negative);
        bit += b->length;
    }
    r->bit = bit;
}

/* Returns false if there are more outliers than the matrix has room for. */
static bool pack_values(const wlra_matrix *m, int64_t row, int64_t first, int64_t count,
                        uint32_t zero, reader *restrict r) {
    uint32_t bits = (uint32_t)m->bits, all = 0;
    for (int64_t j = 0; j < count; j++)
        all |= (uint32_t)(r->values[j] += (int32_t)zero);
    for (int64_t j = 0; all >> bits && j < count; j++) {
        if ((uint32_t)r->values[j] >> bits) {
            if (3 * r->outliers == m->outliers.count)
                return false;
            outlier found = {(int32_t)row, (int32_t)(first + j), r->values[j] - (int32_t)zero};
            ((outlier *)m->outliers.data)[r->outliers++] = found;
            r->values[j] = (int32_t)zero;
        }
    }
    memset(r->values + count, 0, 8 * sizeof *r->values);
    uint8_t packed[RUN + 8];
    for (int64_t j = 0; j < count; j += 8) {
        uint64_t eight = 0;
        for (int k = 7; k >= 0; k--)
            eight = eight << bits | (uint32_t)r->values[j + k];
        memcpy(packed + j / 8 * bits, &eight, sizeof eight);
    }
    int64_t start = row * ceil_div(m->columns * bits, 8) + first / 8 * bits;
    memcpy((uint8_t *)m->codes.data + start, packed, ceil_div(count * bits, 8));
    return true;
}

static int read_rows(const wlra_stream *s, const table *tables, const wlra_matrix *m) {
    const uint8_t *rows = s->row_classes.data, *columns = s->column_classes.data;
    uint32_t has_signs = s->has_signs != 0;
    bucket buckets[SYMBOLS];
    for (uint32_t i = 0; i < SYMBOLS; i++) {
        uint32_t raw = i < DIRECT ? 0 : i / 4 - 1, sign = has_signs && i;
        uint32_t smallest = i < DIRECT ? i : (4 + i % 4) << raw;
        buckets[i] = (bucket){smallest, (1u << raw) - 1, sign << raw, raw + sign};
    }
    reader r = {0};
    for (int64_t i = 0; i < m->rows; i++) {
        const uint8_t *contexts = (const uint8_t *)s->contexts.data + rows[i];
        for (int64_t first = 0; first < m->columns; first += RUN) {
            int64_t count = least(RUN, m->columns - first);
            read_symbols(s, tables, contexts, columns + first, count, &r);
            read_values(s->raw, buckets, count, &r);
            if (!pack_values(m, i, first, count, has_signs << (m->bits - 1), &r))
                return WLRA_BAD_STREAM;
        }
    }
    bool ends = r.word == s->words.count - PADDING && ceil_div(r.bit, 8) == s->raw.count - PADDING;
    for (int64_t lane = 0; lane < s->states.count; lane++)
        ends &= ((const uint32_t *)s->states.data)[lane] == LOW;
    return ends && 3 * r.outliers == m->outliers.count ? WLRA_OK : WLRA_BAD_STREAM;
}

int wlra_decode(const wlra_stream *stream, const wlra_matrix *matrix) {
    if (!is_stream(stream) || !matrix || matrix->rows != stream->row_classes.count ||
        matrix->columns != stream->column_classes.count || !holds_codes(matrix))
        return WLRA_BAD_SIZE;
    arena memory = {0};
    const table *tables = build_tables(stream->frequencies, &memory);
    int status = tables ? read_rows(stream, tables, matrix) : WLRA_BAD_STREAM;
    return release(&memory) == WLRA_OK ? status : WLRA_NO_MEMORY;
}

static inline uint32_t magnitude_of(int32_t value) {
    return value < 0 ? -(uint32_t)value : (uint32_t)value;
}

static inline uint32_t raw_bits(uint32_t magnitude) {
    return magnitude < DIRECT ? 0 : 29 - __builtin_clz(magnitude);
}

/* Goes from the last entry to the first, and fills `words` from its end. */
static int write_words(const wlra_stream *s, const table *tables, const int32_t *values,
                       int64_t *written) {
    const uint8_t *rows = s->row_classes.data, *columns = s->column_classes.data;
    int64_t width = s->column_classes.count, lanes = s->states.count, at = s->words.count;
    int64_t lane = s->row_classes.count * width % lanes;
    uint32_t *states = s->states.data;
    for (int64_t i = 0; i < lanes; i++)
        states[i] = LOW;
    for (int64_t i = s->row_classes.count - 1; i >= 0; i--) {
        const uint8_t *contexts = (const uint8_t *)s->contexts.data + rows[i];
        for (int64_t j = width - 1; j >= 0; j--) {
            uint32_t magnitude = magnitude_of(values[i * width + j]), raw = raw_bits(magnitude);
            uint32_t index = 4 * raw + (magnitude >> raw);
            const table *t = tables + contexts[columns[j]];
            uint32_t frequency = index < SYMBOLS ? t->frequencies[index] : 0;
            if (!frequency || at < 2)
                return WLRA_BAD_STREAM;
            lane = (lane ? lane : lanes) - 1;
            uint32_t x = states[lane], spills = x >> (32 - PRECISION) >= frequency;
            memcpy((uint8_t *)s->words.data + at - 2, &x, 2);
            at -= 2 * spills;
            x >>= 16 * spills;
            states[lane] = (x / frequency << PRECISION) + x % frequency + t->starts[index];
        }
    }
    *written = s->words.count - at;
    return WLRA_OK;
}

static int write_raw(const wlra_stream *s, const int32_t *values, int64_t count, int64_t *written) {
    uint64_t held = 0, filled = 0;
    int64_t at = 0;
    for (int64_t t = 0; t < count; t++) {
        uint32_t magnitude = magnitude_of(values[t]), raw = raw_bits(magnitude);
        if (at > s->raw.count - PADDING || (values[t] < 0 && !s->has_signs))
            return WLRA_BAD_STREAM;
        held |= (uint64_t)((magnitude & ((1u << raw) - 1)) | (values[t] < 0) << raw) << filled;
        filled += raw + (s->has_signs && magnitude);
        memcpy((uint8_t *)s->raw.data + at, &held, sizeof held);
        at += filled / 8;
        held >>= filled / 8 * 8;
        filled %= 8;
    }
    *written = at + (filled > 0);
    return WLRA_OK;
}

int wlra_encode(const wlra_stream *stream, const wlra_array *values, int64_t written[2]) {
    if (!is_stream(stream) || !values || !written ||
        !holds(*values, stream->row_classes.count * stream->column_classes.count, sizeof(int32_t)))
        return WLRA_BAD_SIZE;
    arena memory = {0};
    const table *tables = build_tables(stream->frequencies, &memory);
    int status = tables ? write_words(stream, tables, values->data, written) : WLRA_BAD_STREAM;
    if (status == WLRA_OK)
        status = write_raw(stream, values->data, values->count, written + 1);
    return release(&memory) == WLRA_OK ? status : WLRA_NO_MEMORY;
}
