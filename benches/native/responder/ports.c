/* Pseudo-terminals and loopback sockets. */
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <termios.h>
#include <unistd.h>

#include "responder.h"

int open_pseudo_terminal(void) {
    int fd = posix_openpt(O_RDWR | O_NOCTTY | O_NONBLOCK);
    if (fd < 0 || grantpt(fd) || unlockpt(fd)) err(1, "cannot open a pseudo-terminal");
    /* The far end stays open here too, or this end would hang up whenever nobody held it. */
    int far_end = open(ptsname(fd), O_RDWR | O_NOCTTY);
    struct termios mode;
    if (far_end < 0 || tcgetattr(far_end, &mode)) err(1, "%s", ptsname(fd));
    cfmakeraw(&mode);
    if (tcsetattr(far_end, TCSANOW, &mode)) err(1, "%s", ptsname(fd));
    printf("\"%s\"", ptsname(fd));
    return fd;
}

int open_listener(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    if (fd < 0 || bind(fd, (struct sockaddr *)&address, size) || listen(fd, 4) ||
        getsockname(fd, (struct sockaddr *)&address, &size))
        err(1, "cannot listen on the loopback address");
    /* Connections inherit this. */
    if (settings.logged) setsockopt(fd, SOL_SOCKET, SO_TIMESTAMPNS, &(int){1}, sizeof(int));
    printf("\"%d\"", ntohs(address.sin_port));
    return fd;
}

int accept_connection(int listener) {
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK);
    if (fd >= 0) setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return fd;
}

/* Reads, and says when the bytes came. A socket has the kernel's own stamp, on the wall clock,
 * which no delay here can alter. A pseudo-terminal has none, so each read is timed by itself. */
int read_timed(int fd, uint8_t *bytes, int room, int64_t *arrival) {
    if (settings.baud) {
        int size = read(fd, bytes, room);
        *arrival = now();
        return size;
    }
    struct timespec time;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof time)];
    struct msghdr message = {
        .msg_iov = &(struct iovec){bytes, room},
        .msg_iovlen = 1,
        .msg_control = control,
        .msg_controllen = sizeof control,
    };
    int size = recvmsg(fd, &message, 0);
    struct cmsghdr *stamp = size > 0 ? CMSG_FIRSTHDR(&message) : NULL;
    if (stamp) memcpy(&time, CMSG_DATA(stamp), sizeof time);
    else clock_gettime(CLOCK_REALTIME, &time);
    *arrival = time.tv_sec * SECOND + time.tv_nsec;
    return size;
}
