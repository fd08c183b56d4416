/* Shares work among the caller's threads. The library starts none of its own. */
#include "internal.h"

/* In multiply-adds: a claim that is long enough for memory to stream, and waking the threads. */
enum { CLAIM_COST = 1 << 21, TEAM_COST = 1 << 16 };

typedef struct {
    queue items;
    worker work;
    const void *job;
    atomic_int status;
} shared;

static void run(void *data) {
    shared *task = data;
    int status = task->work(task->job, &task->items);
    if (status != WLRA_OK)
        atomic_store(&task->status, status);
}

int share(team workers, int64_t count, int64_t cost, worker work, const void *job) {
    bool together =
        workers.parallel && workers.threads > 1 && count > 1 && cost > TEAM_COST / count;
    shared task = {.items = {.count = count, .fewest = count, .threads = 1}, work, job, WLRA_OK};
    if (together) {
        task.items.fewest = least(ceil_div(count, workers.threads), ceil_div(CLAIM_COST, cost));
        task.items.threads = workers.threads;
        /* Always the whole team: OpenMP ends and starts threads when a team's size changes. */
        workers.parallel(run, &task, (unsigned)workers.threads, 0);
    } else {
        run(&task);
    }
    return atomic_load(&task.status);
}

/* Claims shrink as the work runs out: long runs keep memory streaming, and short ones end together.
 */
bool claim(queue *items, int64_t *first, int64_t *end) {
    int64_t left = items->count - atomic_load_explicit(&items->next, memory_order_relaxed);
    if (left <= 0)
        return false;
    int64_t size = most(items->fewest, left / (2 * items->threads));
    *first = atomic_fetch_add_explicit(&items->next, size, memory_order_relaxed);
    *end = least(*first + size, items->count);
    return *first < *end;
}
