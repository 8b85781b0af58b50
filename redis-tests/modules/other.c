/* Stands for the other modules in a server. Its one load argument adds a behaviour:
 *   react-now, react-later  count each eviction in the key "evictions", in the event or in a job
 *   bless                   the BLESS command of Redis 8.12, for one database
 */
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

typedef int (*Command)(void *ctx, void **argv, int argc);
typedef int (*Listener)(void *ctx, int type, const char *event, void *key);
typedef void (*Job)(void *ctx, void *data);

#define API(X) \
    X(void, SetModuleAttribs, (void *, const char *, int, int)) \
    X(int, CreateCommand, (void *, const char *, Command, const char *, int, int, int)) \
    X(int, SubscribeToKeyspaceEvents, (void *, int, Listener)) \
    X(int, AddPostNotificationJob, (void *, Job, void *, void (*)(void *))) \
    X(void *, Call, (void *, const char *, const char *, ...)) \
    X(void, FreeCallReply, (void *)) \
    X(void *, OpenKey, (void *, void *, int)) \
    X(void, CloseKey, (void *)) \
    X(size_t, ValueLength, (void *)) \
    X(unsigned long long, DbSize, (void *)) \
    X(const char *, StringPtrLen, (void *, size_t *)) \
    X(int, StringToLongLong, (void *, long long *)) \
    X(long long, Milliseconds, (void)) \
    X(void, Yield, (void *, int, const char *)) \
    X(void *, CreateDict, (void *)) \
    X(int, DictSet, (void *, void *, void *)) \
    X(void *, DictGet, (void *, void *, int *)) \
    X(int, ReplyWithLongLong, (void *, long long)) \
    X(int, ReplyWithError, (void *, const char *)) \
    X(int, ReplyWithArray, (void *, long)) \
    X(int, ReplyWithCString, (void *, const char *))

#define DECLARE(result, name, parameters) static result(*name) parameters;
API(DECLARE)

enum { READ = 1, NOTOUCH = 1 << 16, EVICTED = 1 << 9, YIELD_TO_CLIENTS = 1 << 1 };

static void *blessed;

static long long number(void *word) {
    long long value = 0;
    StringToLongLong(word, &value);
    return value;
}

static void free_reply(void *reply) {
    if (reply) FreeCallReply(reply);
}

static int finish_holding(void *ctx, void *key, int lost_keys) {
    size_t length = key ? ValueLength(key) : 0;
    CloseKey(key);
    return lost_keys ? ReplyWithError(ctx, "ERR keys went while one was open")
                     : ReplyWithLongLong(ctx, (long long)length);
}

/* OTHER.HOLD key count bytes: keeps the key open while it writes that many values beside it. */
static int hold(void *ctx, void **argv, int argc) {
    if (argc != 4) return ReplyWithError(ctx, "ERR wrong number of arguments");
    void *key = OpenKey(ctx, argv[1], READ | NOTOUCH);
    int lost_keys = 0;
    for (long long n = number(argv[2]); n > 0; n--) {
        char name[128];
        unsigned long long keys = DbSize(ctx);
        const char *held = StringPtrLen(argv[1], NULL);
        /* The same slot as the key's. Redis 7.4 would store another slot's key where no lookup finds it. */
        snprintf(name, sizeof name, strchr(held, '{') ? "%s:%lld" : "{%s}:%lld", held, n);
        free_reply(Call(ctx, "SETRANGE", "!clc", name, number(argv[3]), "v"));
        lost_keys |= DbSize(ctx) < keys;
    }
    return finish_holding(ctx, key, lost_keys);
}

/* OTHER.YIELD key ms: keeps the key open while the server reads other clients' commands. */
static int yield(void *ctx, void **argv, int argc) {
    if (argc != 3) return ReplyWithError(ctx, "ERR wrong number of arguments");
    void *key = OpenKey(ctx, argv[1], READ | NOTOUCH);
    unsigned long long keys = DbSize(ctx);
    for (long long end = Milliseconds() + number(argv[2]); Milliseconds() < end;) {
        Yield(ctx, YIELD_TO_CLIENTS, "yielding");
    }
    return finish_holding(ctx, key, DbSize(ctx) < keys);
}

/* BLESS SET key NO-EVICT, and BLESS GET key. */
static int bless(void *ctx, void **argv, int argc) {
    if (argc < 3) return ReplyWithError(ctx, "ERR wrong number of arguments");
    if (!strcasecmp(StringPtrLen(argv[1], NULL), "set")) {
        return ReplyWithLongLong(ctx, DictSet(blessed, argv[2], blessed) == 0);
    }
    int is_blessed = DictGet(blessed, argv[2], NULL) != NULL;
    ReplyWithArray(ctx, is_blessed);
    return is_blessed ? ReplyWithCString(ctx, "NO-EVICT") : 0;
}

static void count_eviction(void *ctx, void *unused) {
    (void)unused;
    free_reply(Call(ctx, "INCR", "!c", "evictions"));
}

static int react_now(void *ctx, int type, const char *event, void *key) {
    (void)type, (void)event;
    count_eviction(ctx, key);
    return 0;
}

static int react_later(void *ctx, int type, const char *event, void *key) {
    (void)type, (void)event, (void)key;
    return AddPostNotificationJob(ctx, count_eviction, NULL, NULL);
}

int RedisModule_OnLoad(void *ctx, void **argv, int argc) {
    int (*get_api)(const char *, void *);
    memcpy(&get_api, ctx, sizeof get_api);
#define FETCH(result, name, parameters) get_api("RedisModule_" #name, &name);
    API(FETCH)
    SetModuleAttribs(ctx, "other", 1, 1);
    const char *behaviour = argc > 0 ? StringPtrLen(argv[0], NULL) : "";
    if (!strcmp(behaviour, "react-now")) SubscribeToKeyspaceEvents(ctx, EVICTED, react_now);
    if (!strcmp(behaviour, "react-later")) SubscribeToKeyspaceEvents(ctx, EVICTED, react_later);
    if (!strcmp(behaviour, "bless")) {
        blessed = CreateDict(NULL);
        CreateCommand(ctx, "bless", bless, "fast", 2, 2, 1);
    }
    return CreateCommand(ctx, "other.hold", hold, "write deny-oom", 1, 1, 1) |
           CreateCommand(ctx, "other.yield", yield, "readonly", 1, 1, 1);
}
