/* What the harness gives a native contender: TALLY REGISTERS BAUD PORT...
 *
 * A port is a path or, where BAUD is 0, the number of a TCP port on the loopback address.
 */
#pragma once

#include <err.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* Counters that the harness reads; see contenders/tally.py. */
struct tally {
    uint64_t good, wrong, failed, started;
};

struct job {
    volatile struct tally *tally;
    int registers, baud, buses;
    char **ports;
};

static inline struct job job_from(int argc, char **argv) {
    if (argc < 5) errx(2, "usage: %s TALLY REGISTERS BAUD PORT...", argv[0]);
    int file = open(argv[1], O_RDWR);
    void *tally = mmap(NULL, sizeof(struct tally), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (tally == MAP_FAILED) err(1, "%s", argv[1]);
    close(file);
    return (struct job){tally, atoi(argv[2]), atoi(argv[3]), argc - 4, argv + 4};
}
