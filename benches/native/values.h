/* What the registers hold; harness/values.py says the same.
 *
 * Values cover all 16 bits, so that no cache of small integers helps. Each reply rotates them by
 * one more place, so that replies differ while the sum of a unit's registers stays known.
 */
#pragma once

#include <stdint.h>

enum { UNITS = 16, MOST_REGISTERS = 125 };

static inline uint16_t register_value(int bus, int unit, int address) {
    uint32_t mixed = (uint32_t)((bus * 256 + unit) * 256 + address) * 2654435761u;
    return (mixed ^ mixed >> 15) * 2246822519u >> 16;
}
