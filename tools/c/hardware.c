#include "hardware.h"

#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char *tables_path;
static long each_load_ms;
static long long busy_until_ms;
static Message held;

void hardware_open(const char *path, long load_ms) {
    tables_path = path;
    each_load_ms = load_ms;
}

void hardware_close(void) { message_release(&held); }

const Message *hardware_tables(void) { return &held; }

long hardware_busy_ms(void) {
    long long left_ms = busy_until_ms - now_ms();
    return left_ms > 0 ? (long)left_ms : 0;
}

// Counts the entries of `gain_down`, if `psd_down` has as many; else 0.
static size_t count_levels(const Message *tables) {
    const Array *gain = message_array(tables, "gain_down");
    const Array *psd = message_array(tables, "psd_down");
    if (!gain || !psd || gain->rows != psd->rows || gain->row_bytes != 2 * psd->row_bytes) return 0;
    return gain->rows * gain->row_bytes / sizeof(float complex);
}

// The level at which an NT receives its symbols. The entry counts through [tone, line].
static float complex level(const Message *tables, size_t entry) {
    const float complex *gain = (const float complex *)message_array(tables, "gain_down")->data;
    const float *psd_w_hz = (const float *)message_array(tables, "psd_down")->data;
    return gain[entry] * sqrtf(psd_w_hz[entry]);
}

// Each NT must be told by what ratio its level moves. It is 0 for a tone that is off, before or after.
static void write_ratios(const Message *tables) {
    char path[4096];
    snprintf(path, sizeof path, "%s.ratios", tables_path);
    FILE *file = fopen(path, "wb");
    const size_t count = count_levels(tables);
    const bool is_comparable = count == count_levels(&held);
    for (size_t entry = 0; file && entry < count; entry++) {
        const float complex before = is_comparable ? level(&held, entry) : 0;
        const float complex ratio = before == 0 ? 0 : level(tables, entry) / before;
        fwrite(&ratio, sizeof ratio, 1, file);
    }
    if (!file || fclose(file) != 0) perror(path);
}

static void write_tables(const Message *tables) {
    FILE *file = fopen(tables_path, "wb");
    for (const Array *array = tables->arrays; file && array < tables->arrays + tables->count; array++) {
        fprintf(file, "%s %s %zu %zu\n", array->name, array->dtype, array->rows, array->row_bytes);
        fwrite(array->data, array->row_bytes, array->rows, file);
    }
    if (!file || fclose(file) != 0) perror(tables_path);
}

void hardware_load(const Message *tables) {
    write_ratios(tables);
    write_tables(tables);
    message_release(&held);
    held = *tables;
    for (Array *array = held.arrays; array < held.arrays + held.count; array++) {
        const size_t bytes = array->rows * array->row_bytes;
        char *own = malloc(bytes + 1);  // malloc(0) may be NULL
        if (!own) abort();
        array->data = memcpy(own, array->data, bytes);
    }
    busy_until_ms = now_ms() + each_load_ms;
}
