// A DPU's side of fdxd: sends the channel, and keeps a copy of the tables. See docs/tools.md#a-client-in-c.
// Firmware replaces measure_channel, measure_noise and hardware.c with its own.
#include <complex.h>
#include <errno.h>
#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

#include "hardware.h"
#include "wire.h"

enum { LINES = 3, TONES = 64, FIRST_TONE = 100, QUEUED_UPDATES = 16, RETRY_MS = 100 };

static void *updates, *allocations, *control;  // the daemon's three sockets
static Message copy;                           // all tones of the tables, as of its run_id and seq
static uint64_t update_seq;                    // of the last update sent
static bool owes_snapshot;                     // the daemon has missed an update, or may have

// What has changed in the copy since the hardware's last load.
static struct {
    const char *how;  // the last message was "received" or "fetched"; NULL if nothing waits
    size_t tones;     // in those messages together
} waiting;

static int32_t tone[TONES];                        // increasing indices
static float complex h[TONES][LINES][LINES];       // voltage transfer [tone, receiver, transmitter], either way
static float complex h_next[TONES][LINES][LINES];  // likewise, from NT to NT
static float noise_w_hz[TONES][LINES];             // PSD at either end

typedef struct {
    const char *name, *dtype;
    int axes;
    const void *data;
    size_t row_bytes;
} Outgoing;

// Sends `tones` rows of each array. SNRs need to say under which tables they were measured: the hardware's.
// It never waits. An update that finds no room is dropped, and a later snapshot makes up for it.
static void send_update(const Outgoing *arrays, int count, int tones, bool is_snapshot, bool has_snrs) {
    const bool has_room = send_frame(updates, "update", strlen("update"), ZMQ_SNDMORE | ZMQ_DONTWAIT) >= 0;
    owes_snapshot = !has_room || (owes_snapshot && !is_snapshot);
    if (!has_room) return;
    update_seq = is_snapshot ? 1 : update_seq + 1;
    msgpack_sbuffer header = {0};
    msgpack_packer packer = {.data = &header, .callback = msgpack_sbuffer_write};
    msgpack_pack_map(&packer, has_snrs ? 8 : 6);
    pack_text(&packer, "v");
    msgpack_pack_int(&packer, 1);
    pack_text(&packer, "source");
    pack_text(&packer, "c-client");
    pack_text(&packer, "seq");
    msgpack_pack_uint64(&packer, update_seq);
    pack_text(&packer, "snapshot");
    if (is_snapshot) msgpack_pack_true(&packer);
    else msgpack_pack_false(&packer);
    pack_text(&packer, "resume");  // for a snapshot: the daemon keeps what it has learnt of this cable
    msgpack_pack_true(&packer);
    if (has_snrs) {
        pack_text(&packer, "tables_seq");
        msgpack_pack_uint64(&packer, hardware_tables()->seq);
        pack_text(&packer, "run_id");
        pack_text(&packer, hardware_tables()->run_id);
    }
    pack_text(&packer, "arrays");
    msgpack_pack_array(&packer, count);
    for (int i = 0; i < count; i++) pack_entry(&packer, arrays[i].name, arrays[i].dtype, arrays[i].axes, tones, LINES);
    // Once the first frame is taken, so are the others.
    send_frame(updates, header.data, header.size, ZMQ_SNDMORE);
    for (int i = 0; i < count; i++)
        send_frame(updates, arrays[i].data, tones * arrays[i].row_bytes, i + 1 < count ? ZMQ_SNDMORE : 0);
    msgpack_sbuffer_destroy(&header);
}

// Sends `tones` rows of the channel from the row `first`. All rows make a snapshot.
static void send_channel(int first, int tones) {
    const Outgoing arrays[] = {
        {"tone", "<i4", 1, &tone[first], sizeof *tone},
        {"h_up", "<c8", 3, &h[first], sizeof *h},
        {"h_down", "<c8", 3, &h[first], sizeof *h},
        {"h_next", "<c8", 3, &h_next[first], sizeof *h_next},
        {"noise_up", "<f4", 2, &noise_w_hz[first], sizeof *noise_w_hz},
        {"noise_down", "<f4", 2, &noise_w_hz[first], sizeof *noise_w_hz},
    };
    send_update(arrays, sizeof arrays / sizeof *arrays, tones, tones == TONES, false);
}

// Sends the SNR that every NT has measured on one tone. NAN would stand for an NT that has none.
static void send_snr(int row, float snr_db) {
    float by_line_db[LINES];
    for (int n = 0; n < LINES; n++) by_line_db[n] = snr_db;
    const Outgoing arrays[] = {
        {"tone", "<i4", 1, &tone[row], sizeof *tone},
        {"snr_down_db", "<f4", 2, by_line_db, sizeof by_line_db},
    };
    send_update(arrays, sizeof arrays / sizeof *arrays, 1, false, true);
}

// Makes up a binder, whose loss and crosstalk grow with the tone.
static void measure_channel(void) {
    for (int k = 0; k < TONES; k++) {
        tone[k] = FIRST_TONE + k;
        for (int n = 0; n < LINES; n++) {
            noise_w_hz[k][n] = 1e-17f;
            for (int m = 0; m < LINES; m++) {
                float gain = n == m ? 0.01f : 0.001f + 2e-5f * k;
                h[k][n][m] = gain * cexpf(-0.02f * k + I * (k + 2 * n + m));
                h_next[k][n][m] = n == m ? 0 : 1e-5f;
            }
        }
    }
}

// Reads a line "TONE DBM_PER_HZ" or "snr TONE DB", and sends it as an update. False at the end of the input.
static bool measure_noise(void) {
    char line[80];
    int index;
    float level;
    if (!fgets(line, sizeof line, stdin)) return !feof(stdin) && errno == EINTR;
    const bool is_snr = strncmp(line, "snr", strlen("snr")) == 0;
    const bool is_read = sscanf(is_snr ? line + strlen("snr") : line, "%9d %f", &index, &level) == 2;
    if (!is_read || index < FIRST_TONE || index >= FIRST_TONE + TONES) {
        fprintf(stderr, "give a tone from %d to %d, and its noise in dBm/Hz\n", FIRST_TONE, FIRST_TONE + TONES - 1);
    } else if (is_snr) {
        send_snr(index - FIRST_TONE, level);
    } else {
        for (int n = 0; n < LINES; n++) noise_w_hz[index - FIRST_TONE][n] = 1e-3f * powf(10, level / 10);
        send_channel(index - FIRST_TONE, 1);
    }
    return true;
}

// Tables for a channel that the daemon has read from disk may be older than those in the hardware.
static bool is_load_wanted(void) { return waiting.how && !(copy.restored && hardware_tables()->count > 0); }

// Gives the hardware the copy once it is free. Whatever came meanwhile is merged into that one load.
static void load_if_due(void) {
    if (!is_load_wanted() || hardware_busy_ms() > 0) return;
    hardware_load(&copy);
    printf("%s %llu %s %zu tones\n", copy.run_id, (unsigned long long)copy.seq, waiting.how, waiting.tones);
    waiting.how = NULL;
    waiting.tones = 0;
}

// How long to wait for a message or a line of input; -1 is for ever.
static long patience_ms(void) {
    if (is_load_wanted()) return hardware_busy_ms();
    return owes_snapshot ? RETRY_MS : -1;
}

static int compare_tones(const void *left, const void *right) {
    if (*(const int32_t *)left == *(const int32_t *)right) return 0;
    return *(const int32_t *)left < *(const int32_t *)right ? -1 : 1;
}

// Finds the copy's row for the tone in this row of a message; -1 if it has none.
static ptrdiff_t row_in_copy(const Array *tones, size_t row) {
    const Array *own = message_array(&copy, "tone");
    const int32_t *wanted = (const int32_t *)tones->data + row;
    const int32_t *found = bsearch(wanted, own->data, own->rows, sizeof *wanted, compare_tones);
    return found ? found - (const int32_t *)own->data : -1;
}

// The orders come whole in every message. Any other array has a row for each tone.
static bool is_by_tone(const Array *array) { return strncmp(array->name, "order_", strlen("order_")) != 0; }

// Says whether the message amends just the allocation in the copy, and each of its rows has a place there.
static bool fits_copy(const Message *message, const Array *tones) {
    if (strcmp(message->run_id, copy.run_id) != 0 || message->base_seq != copy.seq) return false;
    if (message->count != copy.count) return false;
    for (size_t i = 0; i < copy.count; i++) {
        const Array *own = &copy.arrays[i];
        const Array *given = message_array(message, own->name);
        if (!given || strcmp(given->dtype, own->dtype) != 0 || given->row_bytes != own->row_bytes) return false;
        if (!is_by_tone(own) && given->rows != own->rows) return false;
    }
    for (size_t row = 0; row < tones->rows; row++)
        if (row_in_copy(tones, row) < 0) return false;
    return true;
}

static void amend_copy(const Message *message, const Array *tones) {
    for (Array *own = copy.arrays; own < copy.arrays + copy.count; own++) {
        const Array *given = message_array(message, own->name);
        for (size_t row = 0; row < given->rows; row++) {
            size_t own_row = is_by_tone(own) ? (size_t)row_in_copy(tones, row) : row;
            memcpy(own->data + own_row * own->row_bytes, given->data + row * own->row_bytes, own->row_bytes);
        }
    }
    copy.seq = message->seq;
    copy.restored = message->restored;
}

// Brings the copy up to this message, whose arrays it may take over. False, with nothing written, if it cannot.
static bool take_tables(Message *message, const char *how) {
    const Array *tones = message_array(message, "tone");
    if (!tones || strcmp(tones->dtype, "<i4") != 0 || tones->row_bytes != sizeof(int32_t)) return false;
    for (size_t i = 0; i < message->count; i++)
        if (is_by_tone(&message->arrays[i]) && message->arrays[i].rows != tones->rows) return false;
    if (message->base_seq == 0) {  // all tones, perhaps of another binder or transceiver
        message_release(&copy);
        copy = *message;
        message->count = 0;
    } else {
        if (!fits_copy(message, tones)) return false;
        amend_copy(message, tones);
    }
    waiting.how = how;
    waiting.tones += tones->rows;
    return true;
}

// Asks for the tones that the copy lacks. If that fails, the next status leads here again.
static void fetch_tables(void) {
    msgpack_sbuffer request = {0};
    msgpack_packer packer = {.data = &request, .callback = msgpack_sbuffer_write};
    msgpack_pack_map(&packer, 3);
    pack_text(&packer, "cmd");
    pack_text(&packer, "tables");
    pack_text(&packer, "since");
    msgpack_pack_uint64(&packer, copy.seq);
    pack_text(&packer, "run_id");  // if it is not the daemon's, the reply has all tones
    pack_text(&packer, copy.run_id);
    send_frame(control, request.data, request.size, ZMQ_DONTWAIT);
    msgpack_sbuffer_destroy(&request);
    Message reply;
    bool is_taken = message_receive(control, &reply);
    if (is_taken) is_taken = take_tables(&reply, "fetched");
    if (!is_taken) fputs("could not fetch the tables\n", stderr);
    message_release(&reply);
}

// Takes one message on `tables` or `status`. A status has no arrays, so one that is ahead leads to a fetch.
// That mends a silence, since a full queue drops the newest messages.
static void follow_tables(void) {
    char topic[NAME_BYTES];
    Message message;
    receive_frame(allocations, topic, sizeof topic);
    if (!message_receive(allocations, &message)) {
        fputs("passed over a malformed message\n", stderr);
    } else if (strcmp(message.run_id, copy.run_id) != 0) {
        if (message.seq > 0) fetch_tables();  // a queued message may be a dead daemon's, but a reply is not
    } else if (message.seq > copy.seq) {      // else it is a repeat, or a fetch has overtaken it
        if (!take_tables(&message, "received")) fetch_tables();
    }
    message_release(&message);
}

// The daemon subscribes on each connection. It may have restarted or lost updates, so it gets a snapshot.
static void greet_daemon(void) {
    char is_subscription = 0;
    receive_frame(updates, &is_subscription, 1);
    if (is_subscription) owes_snapshot = true;
}

static void set_option(void *socket, int option, int value) { zmq_setsockopt(socket, option, &value, sizeof value); }

static void connect_to(void *socket, const char *folder, const char *name) {
    char endpoint[256];
    snprintf(endpoint, sizeof endpoint, "ipc://%s/%s", folder, name);
    set_option(socket, ZMQ_RCVTIMEO, TIMEOUT_MS);
    set_option(socket, ZMQ_LINGER, TIMEOUT_MS);
    if (zmq_connect(socket, endpoint) == 0) return;
    perror(endpoint);
    exit(2);
}

int main(int count, char **arguments) {
    if (count != 3 && count != 4) {
        fputs("usage: client SOCKET_FOLDER COPY_FILE [LOAD_MS]\n", stderr);
        return 2;
    }
    hardware_open(arguments[2], count == 4 ? atol(arguments[3]) : 0);
    setvbuf(stdin, NULL, _IONBF, 0);  // zmq_poll would not see lines that wait in a buffer
    setvbuf(stdout, NULL, _IOLBF, 0);
    measure_channel();

    void *context = zmq_ctx_new();
    updates = zmq_socket(context, ZMQ_XPUB);
    set_option(updates, ZMQ_XPUB_VERBOSE, 1);  // show a restarted daemon's subscription too
    set_option(updates, ZMQ_XPUB_NODROP, 1);   // say when the daemon is behind
    set_option(updates, ZMQ_IMMEDIATE, 1);     // keep nothing for a daemon that has died
    set_option(updates, ZMQ_SNDHWM, QUEUED_UPDATES);
    connect_to(updates, arguments[1], "updates");
    allocations = zmq_socket(context, ZMQ_SUB);
    zmq_setsockopt(allocations, ZMQ_SUBSCRIBE, "tables", strlen("tables"));
    zmq_setsockopt(allocations, ZMQ_SUBSCRIBE, "status", strlen("status"));
    connect_to(allocations, arguments[1], "allocations");
    control = zmq_socket(context, ZMQ_REQ);
    set_option(control, ZMQ_REQ_RELAXED, 1);    // ask again after a timeout
    set_option(control, ZMQ_REQ_CORRELATE, 1);  // and pass over the late reply
    connect_to(control, arguments[1], "control");

    zmq_pollitem_t inputs[] = {{updates, 0, ZMQ_POLLIN, 0}, {allocations, 0, ZMQ_POLLIN, 0}, {NULL, 0, ZMQ_POLLIN, 0}};
    for (;;) {
        if (owes_snapshot) send_channel(0, TONES);
        load_if_due();
        if (zmq_poll(inputs, 3, patience_ms()) < 0) {
            if (errno == EINTR) continue;
            break;
        }
        if (inputs[0].revents) greet_daemon();
        if (inputs[1].revents) follow_tables();
        if (inputs[2].revents && !measure_noise()) break;  // descriptor 0, the standard input
    }
    message_release(&copy);
    hardware_close();
    zmq_close(updates);
    zmq_close(allocations);
    zmq_close(control);
    while (zmq_ctx_term(context) != 0)
        if (errno != EINTR) return 1;
    return 0;
}
