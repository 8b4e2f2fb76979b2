/* The floor: one write and one read a transaction, t3.5 on serial lines, and no checks. */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <string.h>
#include <termios.h>

#include "clock.h"
#include "contender.h"
#include "crc.h"
#include "values.h"

struct bus {
    int fd, turn, missing;
    int64_t due;
    struct bus *next;
};

static uint8_t requests[UNITS][12];
static int request_size, reply_size;

static void build_requests(const struct job *job) {
    for (int i = 0; i < UNITS; i++) {
        const uint8_t frame[] = {0, i, 0, 0, 0, 6, i + 1, 3, 0, 0, 0, job->registers};
        request_size = job->baud ? 6 : 12;
        memcpy(requests[i], frame + 12 - request_size, request_size);
        if (job->baud) request_size = append_crc(requests[i], 6);
    }
    reply_size = (job->baud ? 5 : 9) + 2 * job->registers;
}

static int open_serial(const char *path) {
    struct termios settings;
    int fd = open(path, O_RDWR | O_NOCTTY);
    if (fd < 0 || tcgetattr(fd, &settings)) err(1, "%s", path);
    cfmakeraw(&settings);
    if (tcsetattr(fd, TCSANOW, &settings)) err(1, "%s", path);
    return fd;
}

static int open_tcp(const char *port) {
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons(atoi(port)),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(fd, (struct sockaddr *)&address, sizeof address)) err(1, "port %s", port);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return fd;
}

static void ask(struct bus *bus) {
    bus->missing = reply_size;
    bus->turn = (bus->turn + 1) % UNITS;
    if (write(bus->fd, requests[bus->turn], request_size) != request_size) err(1, "write");
}

int main(int argc, char **argv) {
    const struct job job = job_from(argc, argv);
    const int64_t silence = job.baud ? t35(11, job.baud) : 0;
    struct bus *buses = calloc(job.buses, sizeof *buses);
    int epoll = epoll_create1(0);
    build_requests(&job);
    sharpen_timers();
    for (int i = 0; i < job.buses; i++) {
        struct epoll_event event = {EPOLLIN | EPOLLET, {.ptr = &buses[i]}};
        buses[i].fd = job.baud ? open_serial(job.ports[i]) : open_tcp(job.ports[i]);
        fcntl(buses[i].fd, F_SETFL, O_NONBLOCK);
        if (epoll_ctl(epoll, EPOLL_CTL_ADD, buses[i].fd, &event)) err(1, "epoll_ctl");
        ask(&buses[i]);
    }
    job.tally->started = 1;

    /* Every silence is as long as every other, so a plain queue is in order of deadline. */
    struct bus *first = NULL, *last = NULL;
    for (;;) {
        struct epoll_event events[1024];
        int ready = wait_until(epoll, events, 1024, first ? first->due : NEVER);
        for (int i = 0; i < ready; i++) {
            struct bus *bus = events[i].data.ptr;
            uint8_t reply[512];
            ssize_t size = read(bus->fd, reply, sizeof reply);
            if (size <= 0 || (bus->missing -= size) > 0) continue;
            job.tally->good++;
            if (!silence) {
                ask(bus);
                continue;
            }
            bus->due = now() + silence;
            bus->next = NULL;
            *(first ? &last->next : &first) = bus;
            last = bus;
        }
        for (; first && first->due <= now(); first = first->next) ask(first);
    }
}
