/* When each held reply is due: a binary heap. */
#include <err.h>
#include <stdlib.h>

#include "responder.h"

static struct entry {
    int64_t due;
    struct bus *bus;
} *heap;
static int size, capacity;

void add_deadline(int64_t due, struct bus *bus) {
    if (size == capacity && !(heap = reallocarray(heap, capacity += 1024, sizeof *heap)))
        err(1, "deadlines");
    int at = size++;
    for (; at > 0 && heap[(at - 1) / 2].due > due; at = (at - 1) / 2) heap[at] = heap[(at - 1) / 2];
    heap[at] = (struct entry){due, bus};
}

int64_t next_deadline(void) { return size ? heap[0].due : NEVER; }

struct bus *take_deadline(void) {
    struct bus *bus = heap[0].bus;
    struct entry last = heap[--size];
    int at = 0;
    for (int child; (child = 2 * at + 1) < size; at = child) {
        if (child + 1 < size && heap[child + 1].due < heap[child].due) child++;
        if (last.due <= heap[child].due) break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return bus;
}
