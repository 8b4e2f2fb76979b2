/* libmodbus as it is meant to be used: blocking calls, with one thread and context for each bus. */
#include <errno.h>
#include <modbus.h>
#include <pthread.h>
#include <sys/select.h>

#include "contender.h"
#include "values.h"

struct bus {
    modbus_t *context;
    uint32_t sums[UNITS + 1];
};

static struct job job;

static void count(volatile uint64_t *counter) { __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); }

static void *poll_bus(void *argument) {
    const struct bus *bus = argument;
    for (int unit = 1;; unit = unit % UNITS + 1) {
        uint16_t values[MOST_REGISTERS];
        modbus_set_slave(bus->context, unit);
        if (modbus_read_registers(bus->context, 0, job.registers, values) != job.registers) {
            count(&job.tally->failed);
            continue;
        }
        uint32_t sum = 0;
        for (int i = 0; i < job.registers; i++) sum += values[i];
        count(sum == bus->sums[unit] ? &job.tally->good : &job.tally->wrong);
    }
    return NULL;
}

int main(int argc, char **argv) {
    job = job_from(argc, argv);
    struct bus *buses = calloc(job.buses, sizeof *buses);
    for (int i = 0; i < job.buses; i++) {
        const char *port = job.ports[i];
        modbus_t *context = job.baud ? modbus_new_rtu(port, job.baud, 'N', 8, 2)
                                     : modbus_new_tcp("127.0.0.1", atoi(port));
        if (!context || modbus_connect(context)) errx(1, "%s: %s", port, modbus_strerror(errno));
        if (modbus_get_socket(context) >= FD_SETSIZE)
            errx(1, "descriptor out of range in select()");
        buses[i].context = context;
        for (int unit = 1; unit <= UNITS; unit++)
            for (int address = 0; address < job.registers; address++)
                buses[i].sums[unit] += register_value(i, unit, address);
    }
    for (int i = 0; i < job.buses; i++) {
        pthread_t thread;
        if ((errno = pthread_create(&thread, NULL, poll_bus, &buses[i]))) err(1, "pthread_create");
    }
    job.tally->started = 1;
    for (;;) pause();
}
