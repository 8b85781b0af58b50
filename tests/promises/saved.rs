//! A saved history opens whole, and a damaged one is refused.

use std::io::ErrorKind;

use approx_evict::policy::{Action, Facts, History, Ranker};
use approx_evict::scope::Key;
use approx_evict::sketch::Morris;
use rand::prelude::*;

const FIRST_VERSION: &[u8] = include_bytes!("../fixtures/history-v1.bin");
const SECOND_VERSION: &[u8] = include_bytes!("../fixtures/history-v2.bin");

fn hash(history: &History, space: u32, key: u32) -> u64 {
    history.hasher().hash_key(Key { space, name: format!("key:{key}").as_bytes() })
}

/// Key `n` of space 1 has been read `n % 10` times, last at 1000 ms for each read. The spaces 1
/// and 2 have then been swapped, and the table is in mid-resize.
fn history() -> History {
    let mut history = History::new(7, Morris { log_factor: 0, ..Morris::default() });
    history.keep_spaces_apart();
    history.set_resident_keys(300);
    for round in 0..10 {
        let action = if round == 0 { Action::Store } else { Action::Read };
        let keys = (0..300).filter(|key| key % 10 >= round);
        let actions: Vec<_> = keys.map(|key| (hash(&history, 1, key), action)).collect();
        history.record_actions(&actions, 1000.0 * f64::from(round));
    }
    history.swap_spaces(1, 2);
    history.set_resident_keys(1000);
    history.tidy();
    history
}

fn saved(history: &History) -> Vec<u8> {
    let mut bytes = Vec::new();
    history.save(&mut bytes).unwrap();
    bytes
}

#[test]
fn every_version_opens_whole() {
    for bytes in [FIRST_VERSION, SECOND_VERSION, &saved(&history())] {
        let loaded = History::load(bytes, 10_000.0).unwrap();
        for key in 0..300 {
            let known =
                Ranker::explain(hash(&loaded, 2, key), &Facts::default(), Some(&loaded), 10_000.0);
            assert_eq!(known.counter, Some(5 + (key % 10) as u8));
            assert!(known.idle_ms.unwrap().abs_diff(10_000 - 1000 * u64::from(key % 10)) <= 1);
            assert!(!loaded.knows(hash(&loaded, 1, key)));
        }
    }
}

#[test]
fn a_clock_that_restarts_puts_no_use_in_the_future() {
    let loaded = History::load(saved(&history()).as_slice(), 0.0).unwrap();
    let known = Ranker::explain(hash(&loaded, 2, 4), &Facts::default(), Some(&loaded), 0.0);
    assert!(known.idle_ms.unwrap().abs_diff(5000) <= 1);
}

#[test]
fn any_damage_is_refused() {
    let (good, mut rng) = (saved(&history()), SmallRng::seed_from_u64(1));
    for at in (0..200).chain((0..500).map(|_| rng.random_range(0..good.len()))) {
        let mut changed = good.clone();
        changed[at] ^= 1 << (at % 8);
        for bytes in [&changed, &good[..at]] {
            let kind = History::load(bytes, 0.0).err().unwrap().kind();
            assert!(matches!(kind, ErrorKind::InvalidData | ErrorKind::Unsupported), "at {at}");
        }
    }
    assert!(History::load([&good[..], &[0]].concat().as_slice(), 0.0).is_err());
}
