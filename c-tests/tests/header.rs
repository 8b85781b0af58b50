//! The committed header is fresh, and C lays its structs out as Rust does.

use std::mem::offset_of;

use approx_evict::ffi::{callbacks, curve, cutoff, evictor, result, table};

#[allow(non_camel_case_types, non_upper_case_globals, dead_code)]
mod c {
    include!(concat!(env!("OUT_DIR"), "/header.rs"));
}

#[test]
fn the_header_is_fresh() {
    assert!(
        c_tests::generated_header() == include_str!("../../include/approx_evict.h"),
        "run `make header`"
    );
}

macro_rules! same_layout {
    ($module:ident :: $name:ident $(, $field:ident)*) => {
        assert_eq!(size_of::<c::$name>(), size_of::<$module::$name>(), stringify!($name));
        assert_eq!(align_of::<c::$name>(), align_of::<$module::$name>(), stringify!($name));
        $(assert_eq!(offset_of!(c::$name, $field), offset_of!($module::$name, $field), stringify!($field));)*
    };
}

#[test]
#[rustfmt::skip]
fn layouts_survive_a_round_trip() {
    same_layout!(result::approx_result);
    same_layout!(callbacks::approx_entry, bytes, used_at_ms, expires_at_ms, pinned);
    same_layout!(curve::approx_curve_entry, bytes, ttl_ms, cost, pinned);
    same_layout!(curve::approx_curve_report, reads, miss_ratio, reliable, points);
    same_layout!(cutoff::approx_threshold, low, high, share, owed);
    same_layout!(cutoff::approx_size_estimate, bytes, low, high, entries);
    same_layout!(evictor::approx_outcome, entries, bytes, stop);
    same_layout!(evictor::approx_evictor_config, size, host, sample, remove, lookup, now_ms,
        budget_bytes, min_idle_ms, rate_limit, seed, policy, samples, pool_size, batch,
        size_weighted, lfu_log_factor, lfu_decay_ms);
    same_layout!(evictor::approx_stats, size, used_bytes, entries, evicted_entries, evicted_bytes,
        sampled_entries, skipped_candidates, dropped_hits, memory_bytes, victim_idle_ms_p50,
        victim_idle_ms_p99);
    same_layout!(table::approx_api, size, abi_version, result_text, evictor_new, queues_next_victim,
        evictor_restore, curve_result);
}

#[test]
fn the_table_holds_every_function() {
    let header = c_tests::generated_header();
    let (types, functions) = header.split_once("extern \"C\" {").unwrap();
    let declarations = functions.lines().filter(|line| !line.starts_with([' ', '/', '#']));
    let names: Vec<_> = declarations
        .filter_map(|line| Some(line.split_once('(')?.0.rsplit_once("approx_")?.1))
        .collect();
    let missing: Vec<_> =
        names.iter().filter(|name| !types.contains(&format!("(*{name})"))).collect();
    assert!(names.len() > 40);
    assert_eq!(missing, [&"abi_version", &"get_api"]);
}
