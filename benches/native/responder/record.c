/* What the responder measures, and its reports: one line of JSON each. */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "responder.h"

enum { LAG_STEP = 10000, LAG_STEPS = 10000 };

/* Since the start. Silences count during warm-up too. */
static struct {
    uint64_t polls, silences, short_silences;
    int64_t shortest_silence, all_polled_at;
    int polled_buses;
} run = {.shortest_silence = NEVER};

static struct {
    int64_t opened, line_time;
    uint64_t others, paced, lags[LAG_STEPS];
    size_t arrivals;
} window;

static struct arrival {
    int64_t time;
    int bus, unit;
} *arrivals;
static size_t capacity;

void record_request(struct bus *bus, const struct exchange *exchange, int64_t arrival) {
    if (exchange->kind == OTHER) {
        window.others++;
        return;
    }
    if (exchange->kind == POLL && !bus->polled) {
        bus->polled = true;
        if (++run.polled_buses == settings.buses) run.all_polled_at = arrival;
    }
    if (exchange->kind != settings.logged) return;
    if (window.arrivals == capacity &&
        !(arrivals = reallocarray(arrivals, capacity += 1 << 20, sizeof *arrivals)))
        err(1, "arrivals");
    arrivals[window.arrivals++] = (struct arrival){bus->stamp, bus->index, exchange->unit};
}

void record_reply(struct bus *bus, enum kind kind) {
    run.polls += kind == POLL;
    bus->window_polls += kind == POLL;
}

void record_silence(int64_t length, bool is_short) {
    run.silences++;
    run.short_silences += is_short;
    if (length < run.shortest_silence) run.shortest_silence = length;
}

void record_pacing(int64_t line_time, int64_t lag) {
    window.line_time += line_time;
    window.paced++;
    window.lags[lag / LAG_STEP < LAG_STEPS ? lag / LAG_STEP : LAG_STEPS - 1]++;
}

static int64_t lag_at(double share) {
    uint64_t below = 0;
    int step = 0;
    while ((below += window.lags[step]) < share * window.paced) step++;
    return (int64_t)(step + 1) * LAG_STEP;
}

void print_status(void) {
    printf("{\"polled_buses\":%d,\"all_polled_at\":%" PRId64 "}\n", run.polled_buses,
           run.all_polled_at);
}

void open_window(struct bus *buses) {
    memset(&window, 0, sizeof window);
    for (int i = 0; i < settings.buses; i++) buses[i].window_polls = 0;
    window.opened = now();
    printf("{}\n");
}

void close_window(const struct bus *buses) {
    printf("{\"opened\":%" PRId64 ",\"closed\":%" PRId64 ",\"line_time\":%" PRId64, window.opened,
           now(), window.line_time);
    printf(",\"others\":%" PRIu64 ",\"all_polls\":%" PRIu64, window.others, run.polls);
    printf(",\"silences\":%" PRIu64 ",\"short_silences\":%" PRIu64, run.silences,
           run.short_silences);
    printf(",\"shortest_silence\":%" PRId64, run.shortest_silence);
    printf(",\"lag_median\":%" PRId64 ",\"lag_p99\":%" PRId64, lag_at(0.5), lag_at(0.99));
    printf(",\"polls\":[");
    for (int i = 0; i < settings.buses; i++)
        printf("%s%" PRIu64, i ? "," : "", buses[i].window_polls);
    printf("],\"arrivals\":[");
    for (size_t i = 0; i < window.arrivals; i++)
        printf("%s[%" PRId64 ",%d,%d]", i ? "," : "", arrivals[i].time, arrivals[i].bus,
               arrivals[i].unit);
    printf("]}\n");
}
