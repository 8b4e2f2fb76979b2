/* Which units answer, and what their plain registers hold. */
#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

#include "responder.h"

void fill_registers(struct bus *bus) {
    uint16_t *next = bus->registers = calloc(UNITS * settings.registers, sizeof *next);
    for (int unit = 1; unit <= UNITS; unit++)
        for (int address = 0; address < settings.registers; address++)
            *next++ = htons(register_value(bus->index, unit, address));
}

bool is_alive(const struct bus *bus, int unit) {
    bool dead = settings.dead_quarter && bus->index == settings.buses - 1 && unit % 4 == 0;
    return unit >= 1 && unit <= UNITS && !dead;
}

enum kind read_registers(struct bus *bus, int unit, int address, int count, uint8_t *out) {
    if (address == 0 && count == settings.registers) {
        const uint16_t *own = bus->registers + (unit - 1) * count;
        int shift = (bus->rotation += unit == 1) % count;
        memcpy(out, own + shift, 2 * (count - shift));
        memcpy(out + 2 * (count - shift), own, 2 * shift);
        return POLL;
    }
    for (int i = 0; i < count; i++) {
        uint16_t value = htons(register_value(bus->index, unit, address + i));
        memcpy(out + 2 * i, &value, 2);
    }
    return OTHER;
}
