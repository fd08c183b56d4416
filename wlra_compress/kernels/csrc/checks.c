/* Checks every size of a call. */
#include "internal.h"

enum { MOST_PLACE_BYTES = 4, MOST_THREADS = 1 << 16 };

bool holds(wlra_array array, int64_t count, size_t item) {
    return array.count == count && (!count || (array.data && (uintptr_t)array.data % item == 0));
}

static bool absent_or_holds(wlra_array array, int64_t count, size_t item) {
    return !array.count || holds(array, count, item);
}

bool holds_codes(const wlra_matrix *m) {
    return within(m->rows, 1, LONGEST) && within(m->columns, 1, LONGEST) && within(m->bits, 1, 8) &&
           holds(m->codes, m->rows * ceil_div(m->columns * m->bits, 8), 1) &&
           m->outliers.count >= 0 && holds(m->outliers, m->outliers.count / 3 * 3, sizeof(int32_t));
}

static bool holds_column_scales(const wlra_matrix *m) {
    if (!m->column_scales.count)
        return !m->outliers.count;
    return holds(m->column_scales, m->columns, sizeof(uint16_t)) && m->block_rows == 1 &&
           m->block_columns >= m->columns;
}

static bool is_matrix(const wlra_matrix *m, int64_t columns) {
    return holds_codes(m) && m->columns == columns && holds_column_scales(m) &&
           within(m->block_rows, 1, LONGEST) && within(m->block_columns, 1, LONGEST) &&
           holds(m->scales, ceil_div(m->rows, m->block_rows) * ceil_div(columns, m->block_columns),
                 sizeof(uint16_t));
}

static bool is_band(const wlra_band *band, int64_t inputs) {
    if (!band->right.rows)
        return is_matrix(&band->left, inputs);
    return is_matrix(&band->right, inputs) && is_matrix(&band->left, band->right.rows);
}

int check_layer(const wlra_layer *layer, int size) {
    if (!layer || size < (int64_t)sizeof *layer || !within(layer->band_count, 1, LONGEST) ||
        size - (int64_t)sizeof *layer != layer->band_count * (int64_t)sizeof(wlra_band) ||
        !within(layer->outputs, 1, LONGEST) || !within(layer->inputs, 1, LONGEST))
        return WLRA_BAD_SIZE;
    int64_t rows = 0, width = layer->places.count / layer->outputs;
    for (int64_t b = 0; b < layer->band_count; b++) {
        if (!is_band(&layer->bands[b], layer->inputs))
            return WLRA_BAD_SIZE;
        rows += layer->bands[b].left.rows;
    }
    bool fits = rows == layer->outputs && within(width, 0, MOST_PLACE_BYTES) &&
                holds(layer->places, rows * width, 1) &&
                absent_or_holds(layer->multiplier, rows, sizeof(float)) &&
                absent_or_holds(layer->bias, rows, sizeof(float)) &&
                within(layer->input_bits, 8, 24) && layer->input_bits % 8 == 0;
    return fits ? WLRA_OK : WLRA_BAD_SIZE;
}

static int check_call(const wlra_call *call, int64_t width) {
    if (!call || !within(call->rows, 0, LONGEST) || !within(call->threads, 1, MOST_THREADS) ||
        !holds(call->output, call->rows * width, sizeof(float)))
        return WLRA_BAD_SIZE;
    return path_at(call->path) ? WLRA_OK : WLRA_BAD_PATH;
}

/* Tells whether some axes of the view have `count` entries, and adds their extent to `last`. */
static bool spans(const wlra_call *call, int64_t first, int64_t end, int64_t count, int64_t *last) {
    int64_t entries = 1, extent;
    for (int64_t axis = first; axis < end; axis++)
        if (!within(call->sizes[axis], 1, LONGEST) || call->strides[axis] < 0 ||
            __builtin_mul_overflow(entries, call->sizes[axis], &entries) ||
            __builtin_mul_overflow(call->sizes[axis] - 1, call->strides[axis], &extent) ||
            __builtin_add_overflow(*last, extent, last))
            return false;
    return entries == count;
}

static bool holds_view(const wlra_layer *layer, const wlra_call *call) {
    int64_t last = 0, split = call->row_axes;
    return within(split, 0, WLRA_AXES) && within(call->column_axes, 1, WLRA_AXES - split) &&
           spans(call, 0, split, call->rows, &last) &&
           spans(call, split, split + call->column_axes, layer->inputs, &last) &&
           last < call->input.count && holds(call->input, call->input.count, sizeof(float));
}

int check_product(const wlra_layer *layer, const wlra_call *call) {
    int status = check_call(call, layer->outputs);
    if (status != WLRA_OK)
        return status;
    bool fits = call->column_axes ? holds_view(layer, call)
                                  : holds(call->input, call->rows * layer->inputs, sizeof(float));
    return fits ? WLRA_OK : WLRA_BAD_SIZE;
}

int check_lookup(const wlra_layer *layer, const wlra_call *call) {
    int status = check_call(call, layer->inputs);
    if (status != WLRA_OK)
        return status;
    if (!holds(call->input, call->rows, sizeof(int64_t)))
        return WLRA_BAD_SIZE;
    for (int64_t i = 0; i < call->rows; i++)
        if (!within(((const int64_t *)call->input.data)[i], 0, layer->outputs - 1))
            return WLRA_BAD_INDEX;
    return WLRA_OK;
}
