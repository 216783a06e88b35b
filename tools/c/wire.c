#define _POSIX_C_SOURCE 200809L
#include "wire.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

// Finds the value of a key in a map; nil if it is absent or of another type.
static msgpack_object field(msgpack_object map, const char *key, msgpack_object_type type) {
    msgpack_object wanted = {.type = MSGPACK_OBJECT_STR, .via.str = {.size = strlen(key), .ptr = key}};
    for (size_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++) {
        msgpack_object_kv entry = map.via.map.ptr[i];
        if (msgpack_object_equal(entry.key, wanted) && entry.val.type == type) return entry.val;
    }
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL, .via.array = {0}};  // reads as 0, or as empty
}

static bool read_text(msgpack_object map, const char *key, char *text, size_t room_bytes) {
    msgpack_object_str value = field(map, key, MSGPACK_OBJECT_STR).via.str;
    if (value.size == 0 || value.size >= room_bytes) return false;
    memcpy(text, value.ptr, value.size);
    text[value.size] = '\0';
    return true;
}

long long now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1000LL * now.tv_sec + now.tv_nsec / 1000000;
}

int send_frame(void *socket, const void *data, size_t size_bytes, int flags) {
    int bytes;
    do bytes = zmq_send(socket, data, size_bytes, flags);
    while (bytes < 0 && errno == EINTR);
    return bytes;
}

int receive_frame(void *socket, void *buffer, size_t room_bytes) {
    // ZeroMQ begins the socket's timeout anew with each call, so under a timer it would never run out.
    const long long until_ms = now_ms() + TIMEOUT_MS;
    int bytes;
    do bytes = zmq_recv(socket, buffer, room_bytes, 0);
    while (bytes < 0 && errno == EINTR && now_ms() < until_ms);
    return bytes;
}

static bool has_more(void *socket) {
    int more = 0;
    size_t size = sizeof more;
    zmq_getsockopt(socket, ZMQ_RCVMORE, &more, &size);
    return more;
}

// Reads one entry of `arrays`, and receives its frame if that has just the size that the entry gives.
static bool receive_array(void *socket, msgpack_object entry, Array *array) {
    if (!read_text(entry, "name", array->name, sizeof array->name)) return false;
    if (!read_text(entry, "dtype", array->dtype, sizeof array->dtype)) return false;
    msgpack_object_array shape = field(entry, "shape", MSGPACK_OBJECT_ARRAY).via.array;
    if (shape.size == 0 || !has_more(socket)) return false;
    size_t bytes = strtoul(array->dtype + 2, NULL, 10);
    for (size_t axis = shape.size; axis-- > 0;) {  // ends on the first axis, whose length is the rows
        if (shape.ptr[axis].type != MSGPACK_OBJECT_POSITIVE_INTEGER) return false;
        array->row_bytes = bytes;
        array->rows = shape.ptr[axis].via.u64;
        if (__builtin_mul_overflow(array->row_bytes, shape.ptr[axis].via.u64, &bytes)) return false;
    }
    if (bytes > INT32_MAX) return false;  // zmq_recv counts in an int
    array->data = malloc(bytes + 1);      // malloc(0) may be NULL
    return array->data && receive_frame(socket, array->data, bytes) == (int)bytes;
}

static bool receive_listed(void *socket, msgpack_object header, Message *message) {
    if (field(header, "v", MSGPACK_OBJECT_POSITIVE_INTEGER).via.u64 != 1) return false;
    if (!read_text(header, "run_id", message->run_id, sizeof message->run_id)) return false;  // a refusal
    message->seq = field(header, "seq", MSGPACK_OBJECT_POSITIVE_INTEGER).via.u64;
    message->base_seq = field(header, "base_seq", MSGPACK_OBJECT_POSITIVE_INTEGER).via.u64;
    message->restored = field(header, "restored", MSGPACK_OBJECT_BOOLEAN).via.boolean;
    msgpack_object_array listed = field(header, "arrays", MSGPACK_OBJECT_ARRAY).via.array;
    if (listed.size > MAX_ARRAYS) return false;
    message->count = listed.size;
    for (size_t i = 0; i < listed.size; i++)
        if (!receive_array(socket, listed.ptr[i], &message->arrays[i])) return false;
    return !has_more(socket);
}

bool message_receive(void *socket, Message *message) {
    static char packed[65536];  // the protocol's largest header
    *message = (Message){0};
    msgpack_unpacked header;
    msgpack_unpacked_init(&header);
    int bytes = receive_frame(socket, packed, sizeof packed);
    bool is_good = bytes > 0 && bytes <= (int)sizeof packed;
    if (is_good) is_good = msgpack_unpack_next(&header, packed, bytes, NULL) == MSGPACK_UNPACK_SUCCESS;
    if (is_good) is_good = receive_listed(socket, header.data, message);
    msgpack_unpacked_destroy(&header);
    while (bytes >= 0 && has_more(socket)) bytes = receive_frame(socket, packed, 0);  // the rest of a bad one
    return is_good;
}

void message_release(Message *message) {
    for (size_t i = 0; i < message->count; i++) free(message->arrays[i].data);
    *message = (Message){0};
}

const Array *message_array(const Message *message, const char *name) {
    for (size_t i = 0; i < message->count; i++)
        if (strcmp(message->arrays[i].name, name) == 0) return &message->arrays[i];
    return NULL;
}

void pack_text(msgpack_packer *packer, const char *text) {
    msgpack_pack_str_with_body(packer, text, strlen(text));
}

void pack_entry(msgpack_packer *packer, const char *name, const char *dtype, int axes, int tones, int lines) {
    msgpack_pack_map(packer, 3);
    pack_text(packer, "name");
    pack_text(packer, name);
    pack_text(packer, "dtype");
    pack_text(packer, dtype);
    pack_text(packer, "shape");
    msgpack_pack_array(packer, axes);
    msgpack_pack_int(packer, tones);
    for (int axis = 1; axis < axes; axis++) msgpack_pack_int(packer, lines);
}
