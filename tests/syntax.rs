//! Globs and config strings.

use approx_evict::scope::{Glob, GlobSet, Key};
use approx_evict::syntax::config_file::{Line, parse_config_line};
use approx_evict::syntax::{Settings, TEXTS, bytes_amount, parse_budget, typed_bytes, typed_ms};
use rand::prelude::*;

fn text(rng: &mut SmallRng, alphabet: &[u8], lengths: std::ops::Range<usize>) -> Vec<u8> {
    (0..rng.random_range(lengths)).map(|_| alphabet[rng.random_range(0..alphabet.len())]).collect()
}

/// A matcher that backtracks would not finish.
#[test]
fn the_glob_has_no_exponential_case() {
    let glob = Glob::new(format!("{}b", "a*".repeat(500)).as_bytes()).unwrap();
    assert!(!glob.matches(&[b'a'; 65_536]));
    assert!(glob.matches(format!("{}b", "a".repeat(500)).as_bytes()));
}

#[test]
fn a_set_of_globs_finds_what_each_would() {
    let mut rng = SmallRng::seed_from_u64(1);
    for _ in 0..300 {
        let globs: Vec<_> =
            (0..20).map(|_| Glob::new(&text(&mut rng, b"aabb*?\\", 0..5)).unwrap()).collect();
        let set = GlobSet::new(globs.clone());
        for name in (0..50).map(|_| text(&mut rng, b"ab*", 0..5)) {
            let mut found: Vec<_> = set.matching(&name).collect();
            found.sort_unstable();
            assert_eq!(found, (0..20).filter(|&at| globs[at].matches(&name)).collect::<Vec<_>>());
        }
    }
}

#[test]
fn any_name_and_pattern_survives_as_text() {
    let (mut rng, mut settings) = (SmallRng::seed_from_u64(1), Settings::default());
    for _ in 0..500 {
        let [name, pattern] =
            [1..6, 0..6].map(|lengths| text(&mut rng, b"ax4 \t\n\"'\\;#*\0\x7f\xff", lengths));
        settings
            .set_budget(parse_budget(&[&name, b"1kb", b"MATCH", &pattern], 2).unwrap())
            .unwrap();
        settings.add_protected(&pattern).unwrap();
    }
    let mut read_back = Settings::default();
    for name in TEXTS {
        assert!(settings.text(name).bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        read_back.set(name, settings.text(name).as_bytes()).unwrap();
    }
    assert!(read_back == settings);
}

#[test]
fn units_are_those_of_redis_conf() {
    let amounts = ["7", "7B", "1k", "1Kb", "2m", "2MB", "3g", "3gB"]
        .map(|text| bytes_amount(text.as_bytes()).unwrap());
    assert_eq!(amounts, [7, 7, 1000, 1024, 2_000_000, 2 << 20, 3_000_000_000, 3 << 30]);
    for bad in
        ["", "mb", "-1", "+1", "1.5k", "1 kb", "1kbb", "1tb", "9223372036854775808", "9000000000gb"]
    {
        assert_eq!(bytes_amount(bad.as_bytes()), None, "{bad}");
    }
}

#[test]
fn amounts_are_read_as_people_type_them() {
    let bytes =
        ["1.5gb", ".5K", "2TiB", "9223372036854775807"].map(|text| typed_bytes(text.as_bytes()));
    assert_eq!(bytes, [3 << 29, 500, 2 << 40, i64::MAX as u64].map(Some));
    let times = ["250", "250ms", "1.5s", "5m", "1H", "7d"].map(|text| typed_ms(text.as_bytes()));
    assert_eq!(times, [250, 250, 1500, 300_000, 3_600_000, 604_800_000].map(Some));
    for bad in [
        "1.000",
        "1.5b",
        "1.5ms",
        "1,5gb",
        "1.2.3m",
        "1.m",
        ".",
        "m",
        "-1m",
        "1e3",
        &"9".repeat(60),
    ] {
        assert_eq!((typed_bytes(bad.as_bytes()), typed_ms(bad.as_bytes())), (None, None), "{bad}");
    }
}

#[test]
fn config_lines_with_exceptions_open_whole() {
    let line = include_bytes!("fixtures/config-v6.conf");
    let Some(Line::Value(_, text)) = parse_config_line(line) else { panic!("a config line") };
    let mut settings = Settings::default();
    settings.set("budgets", text.as_bytes()).unwrap();
    let holders = |name: &str| -> Vec<_> {
        let specs = settings.budgets(0).map(|(spec, _)| spec);
        specs
            .filter(|spec| spec.scope.names(Key::new(name.as_bytes())))
            .map(|spec| spec.name)
            .collect()
    };
    assert_eq!(holders("t:1:a"), [b"tenants"]);
    assert_eq!(holders("page"), [b"rest"]);
    assert!(holders("t:vip:a").is_empty() && holders("t:a b:c").is_empty());
}

#[test]
fn budgets_never_outgrow_the_config_line_that_holds_them() {
    let exceptions: Vec<_> =
        (0..64u8).map(|first| [vec![first], vec![0xff; 63]].concat()).collect();
    let mut settings = Settings::default();
    let refusal = (0..1000u16).find_map(|number| {
        let name = number.to_le_bytes();
        let mut words: Vec<&[u8]> = vec![&name, b"1mb"];
        words.extend(exceptions.iter().flat_map(|pattern| [&b"EXCEPT"[..], pattern]));
        settings.set_budget(parse_budget(&words, 0).unwrap()).err()
    });
    assert!(refusal.unwrap().contains("all budgets together"));
    Settings::default().set("budgets", settings.text("budgets").as_bytes()).unwrap();
}

#[test]
fn the_exceptions_of_a_scope_are_limited_in_bytes() {
    let long = [b'a'; 1024];
    let mut words: Vec<&[u8]> = vec![b"b", b"1mb"];
    words.extend([&b"EXCEPT"[..], &long].repeat(4));
    parse_budget(&words, 0).unwrap();
    words.extend([&b"EXCEPT"[..], b"b"]);
    assert!(parse_budget(&words, 0).unwrap_err().contains("4096 bytes"));
}
