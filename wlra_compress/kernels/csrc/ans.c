/* Interleaved rANS for a matrix of integers. docs/format.md gives the stream, and ans.py its twin.
 */
#include "internal.h"

enum { SYMBOLS = 88, DIRECT = 8, PRECISION = 12, TOTAL = 1 << PRECISION, LOW = 1 << 16 };
enum { PADDING = 8, MOST_TABLES = 256 };

typedef struct {
    uint16_t frequency, start;
    uint32_t least : 24, raw : 8; /* the least magnitude, and how many raw bits are added */
} symbol;

typedef struct {
    symbol symbols[SYMBOLS];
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
            int raw = s < DIRECT ? 0 : s / 4 - 1;
            t->symbols[s] = (symbol){*next, start, s < DIRECT ? s : (4 + s % 4) << raw, raw};
            memset(t->slots + start, s, *next);
        }
        if (start != TOTAL)
            return NULL;
    }
    return tables;
}

/* Reads past the end of a stream get its padding, and the caller compares the positions last. */
typedef struct {
    const uint8_t *words, *raw;
    int64_t word, bit, word_end, raw_end;
} reader;

static inline int32_t read_integer(reader *r, const table *t, uint32_t *state, uint32_t has_signs) {
    uint32_t slot = *state % TOTAL, bits;
    symbol s = t->symbols[t->slots[slot]];
    uint32_t x = s.frequency * (*state >> PRECISION) + slot - s.start, refills = x < LOW;
    uint16_t word;
    memcpy(&word, r->words + least(r->word, r->word_end), sizeof word);
    *state = x << 16 * refills | (word & -refills);
    r->word += 2 * refills;
    memcpy(&bits, r->raw + least(r->bit >> 3, r->raw_end), sizeof bits);
    bits >>= r->bit & 7;
    uint32_t sign = has_signs & (s.least != 0), negative = bits >> s.raw & sign;
    r->bit += s.raw + sign;
    return (int32_t)(((s.least + (bits & ((1u << s.raw) - 1))) ^ -negative) + negative);
}

static int read_rows(const wlra_stream *s, const table *tables, const wlra_matrix *m) {
    const uint8_t *rows = s->row_classes.data, *columns = s->column_classes.data;
    reader r = {s->words.data, s->raw.data, 0, 0, s->words.count - PADDING, s->raw.count - PADDING};
    uint32_t *states = s->states.data, has_signs = s->has_signs != 0;
    uint32_t bits = (uint32_t)m->bits, zero = has_signs << (bits - 1);
    int64_t lane = 0, lanes = s->states.count, width = m->columns, listed = 0;
    uint8_t *codes = m->codes.data;
    for (int64_t i = 0; i < m->rows; i++) {
        const uint8_t *contexts = (const uint8_t *)s->contexts.data + rows[i];
        for (int64_t first = 0; first < width; first += 8) {
            uint64_t eight = 0;
            int64_t count = least(8, width - first);
            for (int64_t j = 0; j < count; j++) {
                const table *t = tables + contexts[columns[first + j]];
                int32_t value = read_integer(&r, t, states + lane, has_signs);
                uint64_t code = (uint32_t)value + zero;
                lane = lane + 1 < lanes ? lane + 1 : 0;
                if (code >> bits) {
                    if (3 * listed == m->outliers.count)
                        return WLRA_BAD_STREAM;
                    ((outlier *)m->outliers.data)[listed++] = (outlier){i, first + j, value};
                    code = zero;
                }
                eight |= code << j * bits;
            }
            for (int64_t byte = 0; byte < ceil_div(count * bits, 8); byte++)
                *codes++ = (uint8_t)(eight >> 8 * byte);
        }
    }
    bool ends = r.word == r.word_end && ceil_div(r.bit, 8) == r.raw_end;
    for (lane = 0; lane < lanes; lane++)
        ends &= states[lane] == LOW;
    return ends && 3 * listed == m->outliers.count ? WLRA_OK : WLRA_BAD_STREAM;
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
            symbol found = tables[contexts[columns[j]]].symbols[least(index, SYMBOLS - 1)];
            if (index >= SYMBOLS || !found.frequency || at < 2)
                return WLRA_BAD_STREAM;
            lane = (lane ? lane : lanes) - 1;
            uint32_t x = states[lane], spills = x >> (32 - PRECISION) >= found.frequency;
            memcpy((uint8_t *)s->words.data + at - 2, &x, 2);
            at -= 2 * spills;
            x >>= 16 * spills;
            states[lane] = (x / found.frequency << PRECISION) + x % found.frequency + found.start;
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
