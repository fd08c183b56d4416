/* Rounding with error feedback inside tiles. quantization/feedback.py has the method and the twin.
 */
#include "internal.h"

enum { SIDE = 64 };

/* To the nearest whole number, and of two to the even one. Larger floats are whole already. */
static inline float whole(float x) {
    float magic = x < 0 ? -0x1p23f : 0x1p23f;
    return x > -0x1p23f && x < 0x1p23f ? (x + magic) - magic : x;
}

static inline float nearest(float target, float scale, float half) {
    if (!half)
        return whole(target * scale);
    float steps = target / scale, level = whole(steps);
    level -= level > steps;
    level = level < -half ? -half : level > half - 1 ? half - 1 : level;
    return (level + 0.5f) * scale;
}

static inline void add_multiple(float *restrict sum, const float *restrict row, float factor,
                                int64_t count) {
    for (int64_t j = 0; j < count; j++)
        sum[j] += factor * row[j];
}

static void round_tile(const wlra_tiles *t, int64_t index) {
    int64_t height = t->height, width = t->width, size = height * width, all = t->count * size;
    float *values = (float *)t->parts.data + index * size, *scales = values + all;
    float *from_right = scales + all, *from_below = from_right + all;
    const float *upward = (const float *)t->upward.data + index * height * height;
    const float *leftward = (const float *)t->leftward.data + index * width * width;
    for (int64_t i = height - 1; i >= 0; i--) {
        float *value = values + i * width, *right = from_right + i * width;
        for (int64_t j = width - 1, at = i * width + j; j >= 0; j--, at--) {
            value[j] -= nearest(value[j] + right[j] + from_below[at], scales[at], (float)t->half);
            add_multiple(right, leftward + j * width, value[j], j);
            right[j] += value[j];
        }
        for (int64_t above = 0; above < i; above++)
            add_multiple(from_below + above * width, right, upward[i * height + above], width);
    }
}

static int round_tiles(const void *job, queue *items) {
    for (int64_t first, end; claim(items, &first, &end);)
        for (int64_t index = first; index < end; index++)
            round_tile(job, index);
    return WLRA_OK;
}

int wlra_round(const wlra_tiles *t) {
    if (!t || !within(t->count, 1, LONGEST) || !within(t->height, 1, SIDE) ||
        !within(t->width, 1, SIDE) || !within(t->half, 0, 128) ||
        !holds(t->parts, 4 * t->count * t->height * t->width, sizeof(float)) ||
        !holds(t->upward, t->count * t->height * t->height, sizeof(float)) ||
        !holds(t->leftward, t->count * t->width * t->width, sizeof(float)))
        return WLRA_BAD_SIZE;
    int64_t cost = 8 * t->height * t->width * (t->height + t->width);
    return share((team){t->parallel, t->threads}, t->count, cost, round_tiles, t);
}
