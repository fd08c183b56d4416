/* A layer's product: its factors, bands and bias, in one call. */
#include "internal.h"

/* A slab is a run of input rows whose digits stay in the cache while all weights pass by. */
enum { SLAB_BYTES = 1 << 18, SHORTEST_SLAB = 96 };

typedef struct {
    const wlra_layer *layer;
    const path *loops;
    source input;
    float *output;
    int64_t slab;
} task;

/* Runs a product whose `input`, `input_bits` and outputs are set. */
static int multiply_matrix(const path *loops, team workers, const wlra_matrix *matrix, product p) {
    arena memory = {0};
    bool many = p.input.rows >= loops->many;
    p.weights = lay_out(matrix, &memory);
    p.x.height = many ? loops->height : 1;
    /* With 8 bits, a chunk that holds an outlier gets a second digit. */
    p.x.depth = most(2, p.input_bits / 8);
    int64_t groups = ceil_div(p.input.rows, p.x.height), chunks = groups * p.weights.chunk_count;
    p.x.values = allocate(&memory, chunks * p.x.depth * p.x.height * sizeof *p.x.values);
    p.x.terms = allocate(&memory, chunks * p.x.depth * p.x.height * sizeof *p.x.terms);
    p.x.depths = allocate(&memory, chunks);
    p.x.deep = allocate(&memory, groups * sizeof(bool));
    int status = memory.failed ? WLRA_NO_MEMORY : WLRA_OK;
    if (status == WLRA_OK)
        status = share(workers, groups, 8 * p.x.height * matrix->columns, loops->quantize, &p);
    if (status == WLRA_OK) {
        int64_t step = many ? loops->panel : loops->lanes;
        int64_t cost = step * p.weights.chunk_count * CHUNK * least(p.input.rows, CHUNK);
        status = share(workers, ceil_div(matrix->rows, step), cost,
                       many ? loops->many_rows : loops->few_rows, &p);
    }
    if (status == WLRA_OK && matrix->outliers.count)
        status = multiply_outliers(workers, &p);
    release(&memory);
    return status;
}

static int multiply_band(const path *loops, team workers, const wlra_band *band, product p) {
    int64_t rank = band->right.rows;
    if (!rank)
        return multiply_matrix(loops, workers, &band->left, p);
    arena memory = {0};
    float *inner = allocate(&memory, p.input.rows * rank * sizeof(float));
    product first = {
        .input = p.input, .input_bits = p.input_bits, .output = inner, .output_stride = rank};
    int status = inner ? multiply_matrix(loops, workers, &band->right, first) : WLRA_NO_MEMORY;
    p.input = (source){.data = inner, .rows = p.input.rows, .stride = rank};
    if (status == WLRA_OK)
        status = multiply_matrix(loops, workers, &band->left, p);
    release(&memory);
    return status;
}

static inline bool gather(const wlra_layer *layer, int64_t width, const float *from, float *into) {
    for (int64_t i = 0; i < layer->outputs; i++) {
        int64_t place = place_of(layer, width, i);
        if (place < 0)
            return false;
        into[i] = from[place];
    }
    return true;
}

/* Takes output rows from the order of the stacked bands to the layer's, and finishes them. */
static int reorder(const void *job, queue *items) {
    const task *t = job;
    const wlra_layer *layer = t->layer;
    const float *multiplier = layer->multiplier.data, *bias = layer->bias.data;
    int64_t outputs = layer->outputs, width = layer->places.count / outputs, first, end;
    arena memory = {0};
    float *stacked = allocate(&memory, outputs * sizeof(float));
    bool valid = true;
    while (stacked && valid && claim(items, &first, &end)) {
        for (float *row = t->output + first * outputs; valid && first < end;
             first++, row += outputs) {
            memcpy(stacked, row, outputs * sizeof(float));
            /* A constant width turns the loop over bytes into one load. */
            valid =
                width == 2 ? gather(layer, 2, stacked, row) : gather(layer, width, stacked, row);
            for (int64_t i = 0; i < layer->multiplier.count; i++)
                row[i] *= multiplier[i];
            for (int64_t i = 0; i < layer->bias.count; i++)
                row[i] += bias[i];
        }
    }
    int status = release(&memory);
    return valid ? status : WLRA_BAD_INDEX;
}

static int multiply_slab(task t, int64_t index, team workers) {
    const wlra_layer *layer = t.layer;
    int64_t first = index * t.slab, done = 0;
    t.input.rows = least(t.slab, t.input.rows - first);
    if (t.input.row_starts)
        t.input.row_starts += first;
    else
        t.input.data += first * t.input.stride;
    t.output += first * layer->outputs;
    bool in_order = !layer->places.count;
    for (int64_t b = 0; b < layer->band_count; done += layer->bands[b++].left.rows) {
        product p = {
            .input = t.input,
            .input_bits = layer->input_bits,
            .output = t.output + done,
            .output_stride = layer->outputs,
        };
        if (in_order && layer->multiplier.count)
            p.multiplier = (const float *)layer->multiplier.data + done;
        if (in_order && layer->bias.count)
            p.bias = (const float *)layer->bias.data + done;
        int status = multiply_band(t.loops, workers, &layer->bands[b], p);
        if (status != WLRA_OK)
            return status;
    }
    return in_order ? WLRA_OK : share(workers, t.input.rows, 32 * layer->outputs, reorder, &t);
}

static int multiply_slabs(const void *job, queue *items) {
    int64_t first, end;
    int status = WLRA_OK;
    while (status == WLRA_OK && claim(items, &first, &end))
        for (; status == WLRA_OK && first < end; first++)
            status = multiply_slab(*(const task *)job, first, (team){0});
    return status;
}

static int multiply_rows(task t, team workers) {
    const wlra_layer *layer = t.layer;
    int64_t rows = t.input.rows, height = t.loops->height;
    int64_t longest = most(SHORTEST_SLAB, SLAB_BYTES / (layer->inputs * layer->input_bits / 8));
    /* With enough rows each thread takes slabs of its own. Otherwise they share out the weights. */
    int64_t together = rows >= workers.threads * SHORTEST_SLAB ? workers.threads : 1;
    t.slab = ceil_div(rows, ceil_div(rows, longest * together) * together * height) * height;
    int64_t slabs = ceil_div(rows, t.slab), cost = 8 * t.slab * (layer->inputs + layer->outputs);
    if (together > 1)
        return share(workers, slabs, cost, multiply_slabs, &t);
    int status = WLRA_OK;
    for (int64_t i = 0; status == WLRA_OK && i < slabs; i++)
        status = multiply_slab(t, i, workers);
    return status;
}

/* Lists where the `count` entries are that some axes of the view span, in row-major order. */
static int64_t *offsets(const wlra_call *call, int64_t first, int64_t end, int64_t count,
                        arena *memory) {
    int64_t *listed = allocate(memory, count * sizeof *listed), done = 1;
    if (!listed)
        return NULL;
    listed[0] = 0;
    for (int64_t axis = end - 1; axis >= first; done *= call->sizes[axis--])
        for (int64_t i = done; i < done * call->sizes[axis]; i++)
            listed[i] = listed[i - done] + call->strides[axis];
    return listed;
}

int wlra_multiply(const wlra_layer *layer, int size, const wlra_call *call) {
    int status = check_layer(layer, size);
    if (status != WLRA_OK || (status = check_product(layer, call)) != WLRA_OK || !call->rows)
        return status;
    arena memory = {0};
    source input = {.data = call->input.data, .rows = call->rows, .stride = layer->inputs};
    if (call->column_axes) {
        int64_t split = call->row_axes, axes = split + call->column_axes;
        input.row_starts = offsets(call, 0, split, call->rows, &memory);
        input.column_offsets = offsets(call, split, axes, layer->inputs, &memory);
        input.taps = call->strides[split] == 1 ? layer->inputs / call->sizes[split] : 0;
    }
    task t = {layer, path_at(call->path), input, call->output.data, 0};
    team workers = {call->parallel, call->parallel ? call->threads : 1};
    status = memory.failed ? WLRA_NO_MEMORY : multiply_rows(t, workers);
    release(&memory);
    return status;
}
