/* Loads the module that its second argument names, and tells it that the server is release 42.
 * If the first is "wrapped", a scan cursor is also a pointer to the real one, and so of another layout. */
#include <dlfcn.h>
#include <stddef.h>
#include <string.h>

typedef void (*function)(void);

static int (*get_api)(const char *, void *);
static int wraps_cursors;
static void *(*allocate)(size_t, size_t);
static void (*release)(void *);
static void *(*create_cursor)(void);
static void (*restart_cursor)(void *);
static void (*destroy_cursor)(void *);
static int (*scan)(void *, void *, function, void *);
static int (*scan_key)(void *, void *, function, void *);

static int version(void) { return 42 << 16; }

/* The pointer is set at first use, so a fresh cursor looks as a real one does. */
static void *real_cursor(void **wrapper) {
    if (!*wrapper) *wrapper = create_cursor();
    return *wrapper;
}

static void *create_wrapper(void) { return allocate(2, sizeof(void *)); }

static void restart_wrapper(void **wrapper) { restart_cursor(real_cursor(wrapper)); }

static void destroy_wrapper(void **wrapper) {
    destroy_cursor(real_cursor(wrapper));
    release(wrapper);
}

static int scan_wrapper(void *ctx, void **wrapper, function visit, void *data) {
    return scan(ctx, real_cursor(wrapper), visit, data);
}

static int scan_key_wrapper(void *key, void **wrapper, function visit, void *data) {
    return scan_key(key, real_cursor(wrapper), visit, data);
}

static function replacement_for(const char *name) {
    if (!strcmp(name, "RedisModule_GetServerVersion")) return (function)version;
    if (!wraps_cursors) return NULL;
    if (!strcmp(name, "RedisModule_ScanCursorCreate")) return (function)create_wrapper;
    if (!strcmp(name, "RedisModule_ScanCursorRestart")) return (function)restart_wrapper;
    if (!strcmp(name, "RedisModule_ScanCursorDestroy")) return (function)destroy_wrapper;
    if (!strcmp(name, "RedisModule_Scan")) return (function)scan_wrapper;
    if (!strcmp(name, "RedisModule_ScanKey")) return (function)scan_key_wrapper;
    return NULL;
}

static int get_future_api(const char *name, void *out) {
    function replacement = replacement_for(name);
    if (!replacement) return get_api(name, out);
    memcpy(out, &replacement, sizeof replacement);
    return 0;
}

int RedisModule_OnLoad(void *ctx, void **argv, int argc) {
    const char *(*text)(void *, size_t *);
    int (*on_load)(void *, void **, int);
    int (*replacement)(const char *, void *) = get_future_api;
    memcpy(&get_api, ctx, sizeof get_api);
    memcpy(ctx, &replacement, sizeof replacement);
    get_api("RedisModule_StringPtrLen", &text);
    get_api("RedisModule_Calloc", &allocate);
    get_api("RedisModule_Free", &release);
    get_api("RedisModule_ScanCursorCreate", &create_cursor);
    get_api("RedisModule_ScanCursorRestart", &restart_cursor);
    get_api("RedisModule_ScanCursorDestroy", &destroy_cursor);
    get_api("RedisModule_Scan", &scan);
    get_api("RedisModule_ScanKey", &scan_key);
    wraps_cursors = !strcmp(text(argv[0], NULL), "wrapped");
    void *library = dlopen(text(argv[1], NULL), RTLD_NOW);
    if (!library) return 1;
    void *entry = dlsym(library, "RedisModule_OnLoad");
    memcpy(&on_load, &entry, sizeof on_load);
    return on_load(ctx, argv + 2, argc - 2);
}
