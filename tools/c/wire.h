// fdxd's messages: a msgpack header, and one frame for each array. See docs/protocol.md#frames.
#ifndef FDXD_WIRE_H
#define FDXD_WIRE_H

#include <msgpack.h>
#include <stdbool.h>
#include <stdint.h>

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "arrays are little-endian, and are used as they come");

enum { MAX_ARRAYS = 30, NAME_BYTES = 64, TIMEOUT_MS = 2000 };

typedef struct {
    char name[NAME_BYTES];  // such as "bits_up"
    char dtype[8];          // such as "<c8"; its number is the bytes of one entry
    size_t rows;            // the length of the first axis
    size_t row_bytes;       // of all other axes; 0 for the feedback of a single line
    char *data;             // rows * row_bytes, in C order
} Array;

typedef struct {
    char run_id[NAME_BYTES];   // names one start of the daemon
    uint64_t seq;              // of the allocation, from 1; 0 if there is none yet
    uint64_t base_seq;         // of the allocation that these rows amend; 0 if they are all the rows
    bool restored;             // they are for the channel that the daemon read from disk
    size_t count;              // of arrays
    Array arrays[MAX_ARRAYS];  // in the order of the frames; the message owns their data
} Message;

// On the monotonic clock.
long long now_ms(void);

// As zmq_send and zmq_recv, but they try again after a signal.
int send_frame(void *socket, const void *data, size_t size_bytes, int flags);
int receive_frame(void *socket, void *buffer, size_t room_bytes);
// Receives a header and its arrays. False after a timeout, a refusal, or sizes that do not add up.
// The message must be released in either case.
bool message_receive(void *socket, Message *message);
void message_release(Message *message);
// Finds an array by its name; NULL if there is none.
const Array *message_array(const Message *message, const char *name);

void pack_text(msgpack_packer *packer, const char *text);
// Packs one entry of a header's `arrays`, whose shape is the first `axes` of (tones, lines, lines).
void pack_entry(msgpack_packer *packer, const char *name, const char *dtype, int axes, int tones, int lines);

#endif
