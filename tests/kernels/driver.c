/* Holds every path to a float64 oracle, where Python cannot run: under qemu and sanitizers.
 *
 * Each array is allocated at its exact size, so that a sanitizer sees any read past its end.
 */
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "wlra.h"

static void *held[96];
static int held_count;
static uint64_t state = 1;

static int64_t below(int64_t count) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (int64_t)(state >> 33) % count;
}

#define PICK(...) ((int64_t[]){__VA_ARGS__})[below(sizeof((int64_t[]){__VA_ARGS__}) / 8)]
#define AT(type, array, index) ((type *)(array).data)[index]

static wlra_array array(int64_t count, size_t item) {
    return (wlra_array){held[held_count++] = calloc(count, item), count};
}

static wlra_array floats(int64_t count) {
    wlra_array made = array(count, sizeof(float));
    for (int64_t i = 0; i < count; i++)
        AT(float, made, i) = (float)(below(20001) - 10000) / 7001;
    return made;
}

static int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

/* Makes a random matrix, and its `values`. */
static wlra_matrix matrix(int64_t rows, int64_t columns, double **values) {
    wlra_matrix m = {.rows = rows, .columns = columns, .bits = 1 + below(8), .gain = 0.75};
    m.block_rows = PICK(1, 1, 1, 3, 64);
    m.block_columns = PICK(64, 64, 256, columns, 1 + below(columns));
    if (below(3) == 0) {
        m.block_rows = 1;
        m.block_columns = columns;
        m.column_scales = array(columns, 2);
        for (int64_t j = 0; j < columns; j++)
            AT(uint16_t, m.column_scales, j) = j % 3 ? 0x3f80 : 0x4000;
        m.outliers = array(3 * (rows * columns / 40), 4);
    }
    int64_t stride = ceil_div(columns * m.bits, 8), across = ceil_div(columns, m.block_columns);
    m.codes = array(rows * stride, 1);
    m.scales = array(ceil_div(rows, m.block_rows) * across, 2);
    for (int64_t i = 0; i < m.scales.count; i++)
        AT(uint16_t, m.scales, i) = (uint16_t)(0x3c00 + below(200));
    *values = array(rows * columns, sizeof(double)).data;
    for (int64_t i = 0; i < rows * columns; i++) {
        int64_t row = i / columns, column = i % columns, code = below(1 << m.bits);
        for (int64_t b = 0, bit = column * m.bits; b < m.bits; b++, bit++)
            AT(uint8_t, m.codes, row *stride + bit / 8) |= (code >> b & 1) << bit % 8;
        int64_t block = row / m.block_rows * across + column / m.block_columns;
        uint32_t pattern = (uint32_t)AT(uint16_t, m.scales, block) << 16;
        float scale;
        memcpy(&scale, &pattern, sizeof scale);
        double level = code - ((1 << m.bits) - 1) / 2.0;
        if (m.column_scales.count) {
            int32_t listed[] = {(int32_t)row, (int32_t)column,
                                i % 40 == 39 ? (int32_t)below(9) : 0};
            if (i % 40 == 39)
                memcpy(&AT(int32_t, m.outliers, i / 40 * 3), listed, sizeof listed);
            level = (level - 0.5 + listed[2]) * (column % 3 ? 1 : 2);
        }
        (*values)[i] = m.gain * scale * level;
    }
    return m;
}

/* Makes a random band, and writes its (rows, inputs) values to `dense`, which holds zeros. */
static wlra_band band(int64_t rows, int64_t inputs, double *dense) {
    int64_t rank = PICK(0, 0, 5, 66);
    double *left, *right;
    wlra_band made = {.left = matrix(rows, rank ? rank : inputs, &left)};
    if (rank)
        made.right = matrix(rank, inputs, &right);
    else
        memcpy(dense, left, rows * inputs * sizeof(double));
    for (int64_t i = 0; i < rows * inputs; i++)
        for (int64_t r = 0; r < rank; r++)
            dense[i] += left[i / inputs * rank + r] * right[r * inputs + i % inputs];
    return made;
}

static void (*team_work)(void *);
static void *member(void *data) { return team_work(data), NULL; }

static void on_threads(void (*work)(void *), void *data, unsigned threads, unsigned flags) {
    pthread_t others[8];
    (void)flags;
    team_work = work;
    for (unsigned i = 1; i < threads; i++)
        pthread_create(&others[i], NULL, member, data);
    work(data);
    for (unsigned i = 1; i < threads; i++)
        pthread_join(others[i], NULL);
}

static void expect(int holds, const char *what) {
    if (!holds) {
        printf("failed: %s\n", what);
        exit(1);
    }
}

static void expect_near(wlra_array found, const double *expected, double bound, const char *what) {
    double error = 0, size = 0;
    for (int64_t i = 0; i < found.count; i++) {
        error += pow(AT(float, found, i) - expected[i], 2);
        size += pow(expected[i], 2);
    }
    if (!(sqrt(error) <= bound * sqrt(size)))
        printf("the error is %g, against a bound of %g\n", sqrt(error / size), bound);
    expect(sqrt(error) <= bound * sqrt(size), what);
}

/* Every count that is off by one must be refused, before anything is read. */
static void spoil_each_count(wlra_layer *layer, int size, wlra_call *call) {
    wlra_matrix *m = &layer->bands[0].left;
    int64_t *counts[] = {&layer->outputs, &layer->inputs,   &layer->band_count,
                         &m->codes.count, &m->scales.count, &m->rows,
                         &m->columns,     &call->rows,      &call->output.count};
    for (size_t i = 0; i < sizeof counts / sizeof *counts; i++) {
        int64_t kept = *counts[i], wrong[] = {kept + 1, kept - 1, INT64_MAX, INT64_MIN};
        for (int j = 0; j < 4; j++) {
            *counts[i] = wrong[j];
            expect(wlra_multiply(layer, size, call) == WLRA_BAD_SIZE, "a wrong count");
        }
        *counts[i] = kept;
    }
    call->input.count--;
    expect(wlra_multiply(layer, size, call) == WLRA_BAD_SIZE, "a short input");
}

static void one_case(int64_t path) {
    int64_t bands = PICK(1, 1, 3), inputs = PICK(1, 7, 63, 64, 65, 128, 200, 321, 360);
    int size = (int)(sizeof(wlra_layer) + bands * sizeof(wlra_band));
    int64_t outputs = 0;
    wlra_layer *layer = array(size, 1).data;
    double *dense = array(bands * 130 * inputs, sizeof(double)).data;
    for (int64_t b = 0; b < bands; b++) {
        layer->bands[b] = band(PICK(9, 16, 17, 64, 130), inputs, dense + outputs * inputs);
        outputs += layer->bands[b].left.rows;
    }
    *layer = (wlra_layer){.outputs = outputs, .inputs = inputs, .band_count = bands};
    layer->input_bits = PICK(8, 16, 24);
    layer->bias = below(2) ? floats(outputs) : layer->bias;
    layer->multiplier = below(2) ? floats(outputs) : layer->multiplier;
    int64_t width = PICK(0, 2, 3), *places = array(outputs, 8).data;
    layer->places = array(outputs * width, 1);
    for (int64_t i = 0; i < outputs; i++) {
        places[i] = width ? (outputs + 4 - i) % outputs : i;
        if (width)
            memcpy(&AT(uint8_t, layer->places, i *width), &places[i], width);
    }

    int64_t rows = PICK(1, 1, 2, 3, 5, 18, 200), patches = below(3) == 0;
    wlra_call call = {.path = path, .parallel = on_threads, .threads = 1 + below(3), .rows = rows};
    call.input = floats(rows * inputs);
    call.output = floats(rows * outputs);
    AT(float, call.input, below(rows * inputs)) *= (float)PICK(1, 3000);
    /* A view of (rows, channels, taps), whose memory is (taps, rows, channels). */
    int64_t taps = PICK(1, 2, 3, 9, 20);
    taps = patches && inputs % taps == 0 ? taps : 1;
    int64_t channels = inputs / taps, apart = patches && below(3) == 0;
    int64_t sizes[] = {rows, channels, taps};
    int64_t strides[] = {apart ? 1 : channels, apart ? rows : 1, rows * channels};
    call.row_axes = 1;
    call.column_axes = patches ? 2 : 0;
    memcpy(call.sizes, sizes, sizeof sizes);
    memcpy(call.strides, strides, sizeof strides);
    double *expected = array(rows * (outputs + inputs), sizeof(double)).data;
    for (int64_t i = 0; i < rows * outputs; i++) {
        int64_t row = i / outputs, o = i % outputs;
        for (int64_t j = 0; j < inputs; j++)
            expected[i] += dense[places[o] * inputs + j] *
                           AT(float, call.input,
                              row *strides[0] + j / taps * strides[1] + j % taps * strides[2]);
        expected[i] *= layer->multiplier.count ? AT(float, layer->multiplier, o) : 1;
        expected[i] += layer->bias.count ? AT(float, layer->bias, o) : 0;
    }
    double bound = layer->input_bits == 8 ? 5e-2 : layer->input_bits == 16 ? 1e-3 : 1e-5;
    expect(wlra_multiply(layer, size, &call) == WLRA_OK, "the status of a product");
    expect_near(call.output, expected, bound, "a product");
    spoil_each_count(layer, size, &call);

    call.input = array(rows, 8);
    call.output = floats(rows * inputs);
    for (int64_t i = 0; i < rows; i++) {
        int64_t index = AT(int64_t, call.input, i) = i ? below(outputs) : outputs - 1;
        memcpy(expected + i * inputs, dense + places[index] * inputs, inputs * sizeof(double));
    }
    expect(wlra_look_up(layer, size, &call) == WLRA_OK, "the status of a lookup");
    expect_near(call.output, expected, 3e-5, "a lookup");
    if (width) {
        AT(uint8_t, layer->places, outputs *width - 1) = 255;
        expect(wlra_look_up(layer, size, &call) == WLRA_BAD_INDEX, "a place out of range");
    }
    AT(int64_t, call.input, 0) = PICK(-1, outputs);
    expect(wlra_look_up(layer, size, &call) == WLRA_BAD_INDEX, "an index out of range");
    while (held_count)
        free(held[--held_count]);
}

static wlra_array cut(wlra_array from, int64_t start, int64_t count) {
    wlra_array made = array(count + 8, 1);
    memcpy(made.data, (char *)from.data + start, count);
    return made;
}

/* Codes random integers and reads them back. Then it reads the stream with random damage. */
static void one_stream(void) {
    int64_t n = 1 + below(20), d = 1 + below(70), outliers = 0, written[2];
    wlra_stream s = {array(n, 1),
                     array(d, 1),
                     array(3, 1),
                     array(2 * 88, 2),
                     array(1 + below(5), 4),
                     array(2 * n * d + 8, 1),
                     array(3 * n * d + 8, 1),
                     1};
    wlra_matrix m = {.rows = n, .columns = d, .bits = 1 + below(8)};
    int64_t zero = 1 << (m.bits - 1), stride = ceil_div(d * m.bits, 8);
    wlra_array values = array(n * d, 4);
    for (int64_t i = 0; i < n * d; i++) {
        int64_t value = AT(int32_t, values, i) = (int32_t)(below(1 << below(24)) * PICK(1, -1));
        outliers += value < -zero || value >= zero;
        AT(uint8_t, s.row_classes, i / d) = (uint8_t)below(2);
        AT(uint8_t, s.column_classes, i % d) = (uint8_t)below(2);
    }
    AT(uint8_t, s.contexts, 1) = 1;
    for (int i = 0; i < 2 * 88; i++)
        AT(uint16_t, s.frequencies, i) = i % 89 ? 3 : 4096 - 87 * 3;
    expect(wlra_encode(&s, &values, written) == WLRA_OK, "the status of coding");
    s.words = cut(s.words, s.words.count - written[0], written[0]);
    s.raw = cut(s.raw, 0, written[1]);
    wlra_array states = cut(s.states, 0, 4 * s.states.count);
    m.codes = array(n * stride, 1);
    m.outliers = array(3 * outliers, 4);
    expect(wlra_decode(&s, &m) == WLRA_OK, "the status of decoding");
    for (int64_t i = 0, listed = 0; i < n * d; i++) {
        int64_t value = -zero;
        for (int64_t b = 0, bit = i % d * m.bits; b < m.bits; b++, bit++)
            value += (AT(uint8_t, m.codes, i / d * stride + bit / 8) >> bit % 8 & 1) << b;
        int32_t *next = listed < outliers ? &AT(int32_t, m.outliers, 3 * listed) : NULL;
        if (next && next[0] * d + next[1] == i)
            value += next[2], listed++;
        expect(value == AT(int32_t, values, i), "a decoded integer");
    }
    wlra_array *parts[] = {&s.words,          &s.raw,        &s.states, &s.contexts, &s.row_classes,
                           &s.column_classes, &s.frequencies};
    for (int round = 0; round < 40; round++) {
        wlra_stream kept = s;
        wlra_array *part = parts[below(7)];
        memcpy(s.states.data, states.data, 4 * s.states.count);
        uint8_t *byte = &AT(uint8_t, *part, below(part->count)), before = *byte;
        *byte = (uint8_t)below(256);
        part->count -= below(3) ? 0 : below(part->count + 1);
        m.outliers.count = 3 * (below(3) ? outliers : below(outliers + 1));
        expect(wlra_decode(&s, &m) != WLRA_NO_MEMORY, "a damaged stream");
        *byte = before;
        s = kept;
    }
    while (held_count)
        free(held[--held_count]);
}

int main(int count, char **arguments) {
    int cases = count > 1 ? atoi(arguments[1]) : 100;
    for (int i = 0; i < (count > 2 ? atoi(arguments[2]) : cases); i++)
        one_stream();
    for (int64_t path = 0; wlra_path(path); path++) {
        for (int i = 0; i < cases; i++)
            one_case(path);
        printf("%s\n", wlra_path(path));
    }
    return 0;
}
