/* Pseudo-terminals and loopback sockets. */
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <termios.h>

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
    printf("\"%d\"", ntohs(address.sin_port));
    return fd;
}

int accept_connection(int listener) {
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK);
    if (fd >= 0) setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return fd;
}
