// Stands in for the data path, which takes one set of tables at a time. Firmware replaces it with its own.
#ifndef FDXD_HARDWARE_H
#define FDXD_HARDWARE_H

#include "wire.h"

// The tables go to the file at `path`, and the ratios of levels beside it. Each load lasts `load_ms`.
void hardware_open(const char *path, long load_ms);
void hardware_close(void);
// The tables that it holds; they have no arrays before the first load.
const Message *hardware_tables(void);
// How long the load that is under way will last; 0 if there is none.
long hardware_busy_ms(void);
// Begins to switch precoder, gains and bits to these tables, all on one symbol.
void hardware_load(const Message *tables);

#endif
