/* The side list of a matrix: the few integers that are too large for its codes. */
#include "internal.h"

enum { TOGETHER = 8 };

static bool is_inside(const wlra_matrix *m, outlier o) {
    return (uint64_t)o.row < (uint64_t)m->rows && (uint64_t)o.column < (uint64_t)m->columns;
}

/* Adds the outliers' products with `count` input rows, which share the work on each outlier. */
static inline bool multiply_rows(const product *p, int64_t first, int count) {
    const wlra_matrix *m = p->weights.matrix;
    const source *in = &p->input;
    const float *x[TOGETHER];
    for (int r = 0; r < count; r++)
        x[r] = in->data + (in->row_starts ? in->row_starts[first + r] : (first + r) * in->stride);
    const outlier *o = m->outliers.data, *end = o + m->outliers.count / 3;
    while (o < end) {
        float sums[TOGETHER] = {0};
        int64_t row = o->row;
        for (; o < end && o->row == row; o++) {
            if (!is_inside(m, *o))
                return false;
            float weight = (float)o->value * bfloat16_at(m->column_scales, o->column);
            int64_t at = in->row_starts ? in->column_offsets[o->column] : o->column;
            for (int r = 0; r < count; r++)
                sums[r] += weight * x[r][at];
        }
        float scale = bfloat16_at(m->scales, row) * (float)m->gain;
        scale *= p->multiplier ? p->multiplier[row] : 1;
        for (int r = 0; r < count; r++)
            p->output[(first + r) * p->output_stride + row] += scale * sums[r];
    }
    return true;
}

static int multiply_groups(const void *job, queue *items) {
    const product *p = job;
    int64_t first, end;
    bool valid = true;
    while (valid && claim(items, &first, &end)) {
        end = least(end * TOGETHER, p->input.rows);
        for (first *= TOGETHER; first + TOGETHER <= end; first += TOGETHER)
            valid &= multiply_rows(p, first, TOGETHER);
        for (; first < end; first++)
            valid &= multiply_rows(p, first, 1);
    }
    return valid ? WLRA_OK : WLRA_BAD_SIZE;
}

int multiply_outliers(team workers, const product *p) {
    int64_t cost = 8 * TOGETHER * p->weights.matrix->outliers.count;
    return share(workers, ceil_div(p->input.rows, TOGETHER), cost, multiply_groups, p);
}

/* Adds those of one row to its values, which lack the column scales. */
void add_outliers(const wlra_matrix *m, int64_t row, float *output) {
    const outlier *listed = m->outliers.data;
    int64_t count = m->outliers.count / 3, first = 0;
    for (int64_t end = count; first < end;) {
        int64_t half = (first + end) / 2;
        if (listed[half].row < row)
            first = half + 1;
        else
            end = half;
    }
    for (; first < count && listed[first].row == row && is_inside(m, listed[first]); first++)
        output[listed[first].column] +=
            (float)listed[first].value * bfloat16_at(m->scales, row) * (float)m->gain;
}
