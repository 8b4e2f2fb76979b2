/* PC-Link with its sum check (HSUM): DRS, DRR and WHO. */
#include <stdio.h>
#include <string.h>

#include "responder.h"

enum { STX = 2, MOST_WORDS = 32 };

static unsigned sum(const char *text, int size) {
    unsigned total = 0;
    for (int i = 0; i < size; i++) total += (uint8_t)text[i];
    return total & 0xFF;
}

/* `text` begins with the command. Writes what follows the command in the reply. */
static int answer(struct bus *bus, const char *text, char *reply, struct exchange *out) {
    uint8_t words[2 * MOST_WORDS];
    unsigned count, address;
    if (!strcmp(text, "WHO")) return sprintf(reply, ",OK,K50");
    bool is_run = !strncmp(text, "DRS", 3);
    if (!is_run && strncmp(text, "DRR", 3)) return sprintf(reply, ",NG01");
    if (sscanf(text + 3, ",%2u", &count) != 1 || count < 1 || count > MOST_WORDS ||
        strlen(text) != 6 + 5 * (is_run ? 1 : count))
        return sprintf(reply, ",NG08");
    for (unsigned i = 0; i < (is_run ? 1 : count); i++) {
        if (sscanf(text + 6 + 5 * i, ",%4u", &address) != 1) return sprintf(reply, ",NG08");
        /* D0001 is the first register. */
        out->kind = read_registers(bus, out->unit, address - 1, is_run ? count : 1, words + 2 * i);
    }
    int size = sprintf(reply, ",OK");
    for (unsigned i = 0; i < count; i++)
        size += sprintf(reply + size, ",%02X%02X", words[2 * i], words[2 * i + 1]);
    return size;
}

int answer_pclink(struct bus *bus, const uint8_t *bytes, int size, struct exchange *out) {
    if (bytes[0] != STX) return 1;
    const uint8_t *end = memchr(bytes, '\n', size);
    if (!end) return 0;
    int frame_size = end - bytes + 1, length = frame_size - 5; /* less STX, the sum and CR LF */
    if (length < 5) return frame_size;

    char text[INBOX], *reply = (char *)out->reply;
    unsigned given;
    memcpy(text, bytes + 1, length + 2);
    text[length + 2] = 0;
    bool is_sound = sscanf(text + length, "%2X", &given) == 1 && given == sum(text, length);
    text[length] = 0;
    if (sscanf(text, "%2d", &out->unit) != 1 || !is_alive(bus, out->unit)) return frame_size;

    memcpy(reply, bytes, 6);
    int at = 6 + (is_sound ? answer(bus, text + 2, reply + 6, out) : sprintf(reply + 6, ",NG10"));
    out->reply_size = at + sprintf(reply + at, "%02X\r\n", sum(reply + 1, at - 1));
    return frame_size;
}
