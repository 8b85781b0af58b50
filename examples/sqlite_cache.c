/* A disk cache on SQLite, held to a byte budget with no index on access time.
 *   cc sqlite_cache.c $(pkg-config --cflags --libs approx-evict sqlite3) -lm
 *   ./a.out new-file.db 1000000
 *
 * A row's id is the hash of its key, so a range of ids is a uniform sample. */
#include <approx_evict.h>
#include <math.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>

#define NOW_MS 1800000000000.0
#define SAMPLE_ROWS 50000.0
/* The sweep stops at the goal, so a threshold that is a little loose saves a second round. */
#define LOOSENESS 1.04

static sqlite3 *db;

static void require(int holds, const char *cause) {
    if (holds) return;
    fprintf(stderr, "sqlite_cache: %s\n", cause);
    exit(1);
}

static void check(approx_result result) { require(result == APPROX_OK, approx_result_text(result)); }

static void execute(const char *sql) {
    const int status = sqlite3_exec(db, sql, NULL, NULL, NULL);
    require(status == SQLITE_OK, sqlite3_errmsg(db));
}

static sqlite3_stmt *prepare(const char *sql) {
    sqlite3_stmt *statement = NULL;
    sqlite3_prepare_v2(db, sql, -1, &statement, NULL);
    require(statement != NULL, sqlite3_errmsg(db));
    return statement;
}

static int next_row(sqlite3_stmt *statement) {
    const int status = sqlite3_step(statement);
    require(status == SQLITE_ROW || status == SQLITE_DONE, sqlite3_errmsg(db));
    return status == SQLITE_ROW;
}

static double number(const char *sql) {
    sqlite3_stmt *statement = prepare(sql);
    const double value = next_row(statement) ? sqlite3_column_double(statement, 0) : 0;
    sqlite3_finalize(statement);
    return value;
}

/* Pass one. Returns the bytes over the budget, and sets the threshold that frees them. */
static double plan(double budget, approx_threshold *threshold) {
    const double rows = number("SELECT count(*) FROM cache");
    approx_size_estimator *estimator;
    approx_size_estimate size;
    approx_cutoff *cutoff;
    check(approx_size_new(&estimator));
    check(approx_cutoff_new(APPROX_CUTOFF_SAMPLED, 0, 0.005, 0, &cutoff));

    execute("CREATE TEMP TABLE giants AS SELECT id, size FROM cache ORDER BY size DESC LIMIT 1000");
    sqlite3_stmt *giants = prepare("SELECT size FROM giants");
    while (next_row(giants)) check(approx_size_add_outlier(estimator, (uint64_t)sqlite3_column_int64(giants, 0)));
    sqlite3_finalize(giants);

    /* A cache that runs this again and again would start the range at a random id. */
    sqlite3_stmt *sample = prepare("SELECT size, used_at, id IN (SELECT id FROM giants) FROM cache WHERE id <= ?");
    sqlite3_bind_double(sample, 1, (double)INT64_MAX * fmin(1, SAMPLE_ROWS / fmax(1, rows)));
    while (next_row(sample)) {
        const uint64_t bytes = (uint64_t)sqlite3_column_int64(sample, 0);
        if (!sqlite3_column_int(sample, 2)) check(approx_size_add_sample(estimator, bytes));
        check(approx_cutoff_observe(cutoff, NOW_MS - sqlite3_column_double(sample, 1), bytes));
    }
    sqlite3_finalize(sample);
    execute("DROP TABLE giants");

    check(approx_size_result(estimator, (uint64_t)rows, &size));
    const double excess = fmax(0, size.bytes - budget);
    check(approx_cutoff_threshold_for_share(cutoff, fmin(1, LOOSENESS * excess / fmax(1, size.bytes)), threshold));
    printf("estimated_bytes=%.0f\nevictor_memory=%zu\n", size.bytes, approx_cutoff_memory_bytes(cutoff));
    approx_size_free(estimator);
    approx_cutoff_free(cutoff);
    return excess;
}

struct sweep {
    approx_threshold threshold;
    double bytes_to_go;
};

/* Pass two, as the SQL function evicts(used_at, size). */
static void evicts(sqlite3_context *context, int count, sqlite3_value **values) {
    struct sweep *sweep = sqlite3_user_data(context);
    const double age = NOW_MS - sqlite3_value_double(values[0]);
    const uint64_t bytes = (uint64_t)sqlite3_value_int64(values[count - 1]);
    const int goes = sweep->bytes_to_go > 0 && approx_threshold_takes(&sweep->threshold, age, bytes);
    if (goes) sweep->bytes_to_go -= (double)bytes;
    sqlite3_result_int(context, goes);
}

static void shrink_to(double budget) {
    struct sweep sweep;
    sweep.bytes_to_go = plan(budget, &sweep.threshold);
    printf("goal=%.0f\n", sweep.bytes_to_go);
    sqlite3_create_function(db, "evicts", 2, SQLITE_UTF8, &sweep, evicts, NULL, NULL);
    execute("DELETE FROM cache WHERE evicts(used_at, size)");
    sqlite3_create_function(db, "evicts", 2, SQLITE_UTF8, NULL, NULL, NULL, NULL);
}

static double uniform(void) { return (rand() + 0.5) / (RAND_MAX + 1.0); }

static double normal(void) { return sqrt(-2 * log(uniform())) * cos(6.283185307179586 * uniform()); }

/* Log-normal ages and sizes, older rows being larger, with ids spread evenly as hashes are. */
static void fill(long rows) {
    execute("PRAGMA synchronous = OFF; BEGIN;"
            "CREATE TABLE cache (id INTEGER PRIMARY KEY, size INTEGER, used_at REAL, value BLOB)");
    sqlite3_stmt *insert = prepare("INSERT INTO cache VALUES (?1, ?2, ?3, zeroblob(?2))");
    for (long row = 0; row < rows; row++) {
        const double oldness = normal();
        sqlite3_bind_int64(insert, 1, row * (INT64_MAX / rows));
        sqlite3_bind_int64(insert, 2, 1 + (sqlite3_int64)(60 * exp(0.4 * oldness + 0.6 * normal())));
        sqlite3_bind_double(insert, 3, NOW_MS - 3.6e6 * exp(1.2 * oldness));
        next_row(insert);
        sqlite3_reset(insert);
    }
    sqlite3_finalize(insert);
    execute("CREATE INDEX by_size ON cache (size); COMMIT");
}

int main(int count, char **arguments) {
    require(count == 3 && atol(arguments[2]) > 0, "usage: sqlite_cache NEW-DATABASE ROWS");
    require(sqlite3_open(arguments[1], &db) == SQLITE_OK, "cannot open the database");
    fill(atol(arguments[2]));
    const double before = number("SELECT total(size) FROM cache"), budget = floor(0.6 * before);
    printf("true_bytes=%.0f\nbudget=%.0f\n", before, budget);
    shrink_to(budget);
    printf("freed=%.0f\n", before - number("SELECT total(size) FROM cache"));
    return sqlite3_close(db) == SQLITE_OK ? 0 : 1;
}
