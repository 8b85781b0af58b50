/* Loads the module that its first argument names, and tells it that the server is release 42. */
#include <dlfcn.h>
#include <stddef.h>
#include <string.h>

static int (*get_api)(const char *, void *);

static int version(void) { return 42 << 16; }

static int get_future_api(const char *name, void *out) {
    int (*replacement)(void) = version;
    if (strcmp(name, "RedisModule_GetServerVersion")) return get_api(name, out);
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
    void *library = dlopen(text(argv[0], NULL), RTLD_NOW);
    if (!library) return 1;
    void *entry = dlsym(library, "RedisModule_OnLoad");
    memcpy(&on_load, &entry, sizeof on_load);
    return on_load(ctx, argv + 1, argc - 1);
}
