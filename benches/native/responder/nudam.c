/* NuDAM without checksums. Odd units are KM6015s on the 10 V bipolar range, even ones KM6050s. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "responder.h"

/* `command` is the leading code and what follows the address. These return the reply's size. */
static int km6015(struct bus *bus, const char *command, char *reply, struct exchange *out) {
    int unit = out->unit;
    if (!strcmp(command, "#X") || !strcmp(command, "#A")) {
        int size = command[1] == 'X' ? sprintf(reply, ">%02X", unit) : sprintf(reply, ">");
        for (int channel = 0; channel < 8; channel++) {
            int millivolts = register_value(bus->index, unit, channel) % 20001 - 10000;
            size += sprintf(reply + size, "%c%02d.%03d", millivolts < 0 ? '-' : '+',
                            abs(millivolts) / 1000, abs(millivolts) % 1000);
        }
        /* At first contact the engine takes one reading to count the channels. */
        out->kind = bus->contacted[unit] ? POLL : OTHER;
        bus->contacted[unit] = true;
        return size;
    }
    if (!strcmp(command, "$K")) return sprintf(reply, "!%02X6015", unit);
    if (!strcmp(command, "$F")) return sprintf(reply, "!%02XA3.40", unit);
    if (!strcmp(command, "$2")) return sprintf(reply, "!%02X080900", unit);
    if (!strcmp(command, "$6")) return sprintf(reply, "!%02XFF", unit);
    return sprintf(reply, "?%02X", unit);
}

static int km6050(struct bus *bus, const char *command, char *reply, struct exchange *out) {
    int unit = out->unit;
    if (!strcmp(command, "$6")) {
        out->kind = POLL;
        return sprintf(reply, "!%04X00", register_value(bus->index, unit, 0) & 0xFF7F);
    }
    if (!strcmp(command, "$K")) return sprintf(reply, "!%02X6050", unit);
    if (!strcmp(command, "$F")) return sprintf(reply, "!%02XA3.01", unit);
    if (!strcmp(command, "$2")) return sprintf(reply, "!%02X400900", unit);
    if (!strcmp(command, "$5")) return sprintf(reply, "!%02X0", unit);
    if (!strcmp(command, "~CR")) return sprintf(reply, "!%02X00", unit);
    return sprintf(reply, "?%02X", unit);
}

int answer_nudam(struct bus *bus, const uint8_t *bytes, int size, struct exchange *out) {
    const uint8_t *end = memchr(bytes, '\r', size);
    if (!end) return 0;
    int length = end - bytes;
    char command[16] = {bytes[0]};
    if (length < 4 || length > (int)sizeof command) return length + 1;
    memcpy(command + 1, bytes + 3, length - 3);
    out->unit = strtol((char[]){bytes[1], bytes[2], 0}, NULL, 16);
    if (is_alive(bus, out->unit)) {
        out->reply_size = (out->unit % 2 ? km6015 : km6050)(bus, command, (char *)out->reply, out);
        out->reply[out->reply_size++] = '\r';
    }
    return length + 1;
}
