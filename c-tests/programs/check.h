/* Shared by the test programs, which are both C99 and C++17. API(name) calls a function directly,
 * or through the table when APPROX_LIBRARY names a file to dlopen. */
#ifndef CHECK_H
#define CHECK_H

#include <approx_evict.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                                    \
    do {                                                                    \
        if (!(condition)) {                                                 \
            fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition); \
            exit(1);                                                        \
        }                                                                   \
    } while (0)
#define OK(call) CHECK((call) == APPROX_OK)
#define FAILS(why, call) CHECK((call) == APPROX_ERR_##why)

#ifdef APPROX_LIBRARY
#include <dlfcn.h>

static const approx_api *api;
#define API(name) api->name

static void open_library(void) {
    const approx_api *(*get_api)(uint32_t);
    void *library = dlopen(APPROX_LIBRARY, RTLD_NOW);
    CHECK(library != NULL);
    void *symbol = dlsym(library, "approx_get_api");
    CHECK(symbol != NULL);
    memcpy(&get_api, &symbol, sizeof symbol);
    api = get_api(APPROX_ABI_VERSION);
    CHECK(get_api(0) == NULL && get_api(2) == NULL);
    CHECK(api != NULL && api->abi_version == 1 && api->size == sizeof *api);
}
#else
#define API(name) approx_##name

static void open_library(void) { CHECK(approx_abi_version() == 1); }
#endif

#endif
