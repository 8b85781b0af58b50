//! The module against real servers. Each test starts its own.

/// Makes a test for each flavor from each function.
macro_rules! on_every_server {
    ($($test:ident),* $(,)?) => {
        on_flavor!(redis_7, Redis7: $($test),*);
        on_flavor!(redis_8, Redis8: $($test),*);
        on_flavor!(valkey_9, Valkey9: $($test),*);
    };
}

/// scripts/test.sh leaves out a flavor that has no server by the name of its module.
macro_rules! on_flavor {
    ($module:ident, $flavor:ident: $($test:ident),* $(,)?) => {
        mod $module {
            $(#[test]
            fn $test() {
                let flavor = approx_harness::Flavor::$flavor;
                if flavor.is_under_test() {
                    super::$test(flavor);
                }
            })*
        }
    };
}

mod accounting;
mod accuracy;
mod acl;
mod advised_reads;
mod advisor;
mod applications;
mod budgets;
mod buffers;
mod caching_client;
mod clock_steps;
mod clocks;
mod cluster;
mod cluster_figures;
mod commands;
mod configs;
mod differential;
mod effort;
mod faults;
mod floods;
mod imports;
mod jobs;
mod manual;
mod maxmemory;
mod missed_reads;
mod named;
mod neighbours;
mod new_types;
mod replication;
mod reserves;
mod roles;
mod room;
mod saved_history;
mod scopes;
mod sessions;
mod shards;
mod site;
mod sizes;
mod soak;
mod soak_cluster;
mod stand_in;
mod support;
mod tenants;
mod tracking;
mod traffic;
mod uses;
mod valkey;
