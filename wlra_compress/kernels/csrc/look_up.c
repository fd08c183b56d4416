/* Rows of a table. */
#include "internal.h"

/* A batch of indices shares the work of unpacking a right factor, four of its rows at a time. */
enum { BATCH = 32, FOUR = 4 };

typedef struct {
    const wlra_layer *layer;
    const wlra_call *call;
    const path *loops;
} task;

/* Writes `count` rows of a band to their `outputs`. */
static int take(const path *loops, const wlra_band *band, const int64_t *rows, float **outputs,
                int64_t count) {
    arena memory = {0};
    layout left = lay_out(&band->left, &memory);
    tile left_tile = new_tile(&left, &memory);
    if (!band->right.rows) {
        for (int64_t i = 0; !memory.failed && i < count; i++)
            loops->dequantize(&left, rows[i], &left_tile, outputs[i]);
        return release(&memory);
    }
    int64_t rank = band->right.rows, columns = band->right.columns;
    int64_t padded = ceil_div(rank, FOUR) * FOUR;
    layout right = lay_out(&band->right, &memory);
    tile right_tile = new_tile(&right, &memory);
    float *factors = allocate(&memory, count * padded * sizeof(float));
    float *four = allocate(&memory, FOUR * columns * sizeof(float));
    if (memory.failed)
        return release(&memory);
    memset(factors, 0, count * padded * sizeof(float));
    memset(four, 0, FOUR * columns * sizeof(float));
    for (int64_t i = 0; i < count; i++) {
        loops->dequantize(&left, rows[i], &left_tile, factors + i * padded);
        memset(outputs[i], 0, columns * sizeof(float));
    }
    for (int64_t r = 0; r < rank; r += FOUR) {
        for (int64_t j = 0; j < least(FOUR, rank - r); j++)
            loops->dequantize(&right, r + j, &right_tile, four + j * columns);
        for (int64_t i = 0; i < count; i++)
            loops->accumulate(outputs[i], factors + i * padded + r, four, columns);
    }
    return release(&memory);
}

/* Looks up the indices from `first` to `end`, band by band. */
static int take_run(const task *t, int64_t first, int64_t end) {
    const wlra_layer *layer = t->layer;
    const int64_t *indices = t->call->input.data;
    int64_t width = layer->places.count / layer->outputs, done = 0, rows[BATCH];
    float *outputs[BATCH];
    for (int64_t b = 0; b < layer->band_count; done += layer->bands[b++].left.rows) {
        for (int64_t i = first, count = 0; i < end; i++) {
            int64_t place = place_of(layer, width, indices[i]);
            if (place < 0)
                return WLRA_BAD_INDEX;
            if (done <= place && place < done + layer->bands[b].left.rows) {
                rows[count] = place - done;
                outputs[count++] = (float *)t->call->output.data + i * layer->inputs;
            }
            if (count == BATCH || (count && i + 1 == end)) {
                int status = take(t->loops, &layer->bands[b], rows, outputs, count);
                if (status != WLRA_OK)
                    return status;
                count = 0;
            }
        }
    }
    return WLRA_OK;
}

static int take_batches(const void *job, queue *items) {
    const task *t = job;
    int64_t first, end;
    int status = WLRA_OK;
    while (status == WLRA_OK && claim(items, &first, &end))
        status = take_run(t, first * BATCH, least(end * BATCH, t->call->rows));
    return status;
}

int wlra_look_up(const wlra_layer *layer, int size, const wlra_call *call) {
    int status = check_layer(layer, size);
    if (status != WLRA_OK || (status = check_lookup(layer, call)) != WLRA_OK || !call->rows)
        return status;
    task t = {layer, call, path_at(call->path)};
    team workers = {call->parallel, call->threads};
    return share(workers, ceil_div(call->rows, BATCH), 4 * BATCH * layer->inputs, take_batches, &t);
}
