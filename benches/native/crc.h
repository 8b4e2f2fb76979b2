/* The Modbus CRC16, a byte at a time. */
#pragma once

#include <stdint.h>

static inline uint16_t crc16(const uint8_t *bytes, int size) {
    static uint16_t table[256];
    if (!table[1]) {
        for (int byte = 0; byte < 256; byte++) {
            uint16_t crc = byte;
            for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xA001 : 0);
            table[byte] = crc;
        }
    }
    uint16_t crc = 0xFFFF;
    for (int i = 0; i < size; i++) crc = crc >> 8 ^ table[(crc ^ bytes[i]) & 0xFF];
    return crc;
}

/* Returns the frame's new size. */
static inline int append_crc(uint8_t *frame, int size) {
    uint16_t crc = crc16(frame, size);
    frame[size] = crc & 0xFF;
    frame[size + 1] = crc >> 8;
    return size + 2;
}
