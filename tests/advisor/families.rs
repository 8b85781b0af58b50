//! Families: their patterns, their bound, and their costs.

use approx_evict::advisor::families::{Census, Families, Listed, MAX_LISTED};
use approx_evict::evict::Counted;
use approx_evict::scope::Glob;
use rand::prelude::*;

const HEX: &str = "0123456789abcdef";
const LOWER: &str = "abcdefghijklmnopqrstuvwxyz";
const BASE_36: &str = "0123456789abcdefghijklmnopqrstuvwxyz";
const BASE_62: &str = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";

fn text(rng: &mut SmallRng, alphabet: &str, len: usize) -> String {
    (0..len)
        .map(|_| char::from(*alphabet.as_bytes().get(rng.random_range(0..alphabet.len())).unwrap()))
        .collect()
}

/// Fills in each `<kind>` of a template.
fn name(template: &str, rng: &mut SmallRng) -> Vec<u8> {
    let parts = template.split(['<', '>']).enumerate().map(|(at, part)| match part {
        _ if at % 2 == 0 => part.into(),
        "n" => rng.random_range(0..100_000).to_string(),
        "md5" => text(rng, HEX, 32),
        "uuid" => [8, 4, 4, 4, 12].map(|len| text(rng, HEX, len)).join("-"),
        "base36" => text(rng, BASE_36, 32),
        "base62" => text(rng, BASE_62, 40),
        "base64url" => text(rng, &format!("{BASE_62}-_"), 21),
        "sha256" => text(rng, HEX, 64),
        "ipv6" => [(); 7]
            .map(|()| format!("{:x}", rng.random::<u16>() >> rng.random_range(0..12)))
            .join(":"),
        "path" => {
            Vec::from_iter((0..rng.random_range(1..6)).map(|_| text(rng, LOWER, 7))).join("/")
        }
        "letters" => text(rng, LOWER, 16),
        "word" => text(rng, LOWER, 6),
        _ => [5, 4, 7][..rng.random_range(1..=3)]
            .iter()
            .map(|&len| text(rng, LOWER, len))
            .collect::<Vec<_>>()
            .join("-"),
    });
    parts.collect::<String>().into_bytes()
}

fn listed(families: &Families, names: &[Vec<u8>]) -> Vec<Listed> {
    let mut census = Census::new(families);
    names.iter().for_each(|name| census.note(Counted::Key { name, bytes: 100, is_giant: false }));
    census.list(1.0, |_| true)
}

#[test]
fn the_names_of_real_frameworks_make_one_family_each() {
    let cases = [
        ("user:<n>:cart", "user:*:cart"),
        ("{user:<n>}:profile", "{user:*}:profile"),
        ("item<n>", "item*"),
        ("商品:<n>", "商品:*"),
        (":1:product:<n>", ":1:product:*"),
        (":1:django.contrib.sessions.cache<base36>", ":1:django.contrib.sessions.*"),
        (":1:template.cache.sidebar.<md5>", ":1:template.cache.sidebar.*"),
        (
            ":1:views.decorators.cache.cache_page..GET.<md5>.<md5>.en-us.UTC",
            ":1:views.decorators.cache.cache_page..GET.*.en-us.UTC",
        ),
        (
            "views/products/index:<md5>/products/<n>-20260101120000000000",
            "views/products/index:*/products/*",
        ),
        ("_session_id:2::<md5><md5>", "_session_id:*::*"),
        ("laravel_database_laravel_cache:<base62>", "laravel_database_laravel_cache:*"),
        (
            "laravel_database_laravel_cache:user.<n>.roles",
            "laravel_database_laravel_cache:user.*.roles",
        ),
        ("rq:job:<uuid>", "rq:job:*"),
        ("bull:mail:<n>", "bull:mail:*"),
        ("bull:mail:<n>:lock", "bull:mail:*:lock"),
        ("celery-task-meta-<uuid>", "celery-task-meta-*"),
        ("member:<word>:feed", "member:*:feed"),
        ("post:<slug>", "post:*"),
        ("sess:<base64url>", "sess:*"),
        ("reset:<letters>", "reset:*"),
        ("orm[<md5>][<n>]", r"orm\[*"),
        (r"App\Models\User:<n>", r"App\\Models\\User:*"),
        ("model@<sha256>data", "model@*data"),
        ("model@<sha256>metadata", "model@*metadata"),
        ("page:https://shop.example/<path>?p=<n>", "page:https://shop.example/*"),
    ];
    let (mut families, mut rng) = (Families::new(1), SmallRng::seed_from_u64(1));
    let names: Vec<_> = (0..2000).flat_map(|_| cases.map(|case| name(case.0, &mut rng))).collect();
    for (period, names) in (0..).zip(names.chunks(100)) {
        names.iter().for_each(|name| families.note_read(name));
        families.end_period(period);
    }
    for found in [listed(&families, &names), listed(&Families::new(1), &names)] {
        for (at, (_, pattern)) in cases.iter().enumerate() {
            let family = found.iter().find(|family| family.pattern == pattern.as_bytes());
            let keys = family.map_or(0.0, |family| family.figures.keys);
            assert!((1940.0..=2000.0).contains(&keys), "{pattern} has {keys} keys");
            let glob = Glob::new(pattern.as_bytes()).unwrap();
            assert!(names.iter().skip(at).step_by(cases.len()).all(|name| glob.matches(name)));
        }
    }
}

#[test]
fn a_kind_with_many_shapes_takes_a_few_rows() {
    let mut rng = SmallRng::seed_from_u64(1);
    for template in ["rate:2001:<ipv6>", "file:<path>", "mail:<word>.<word>@<word>.example"] {
        let names: Vec<_> =
            (0..3000).flat_map(|_| [template, "user:<n>"].map(|own| name(own, &mut rng))).collect();
        let found = listed(&Families::new(1), &names);
        let patterns: Vec<_> =
            found.iter().map(|own| own.pattern.escape_ascii().to_string()).collect();
        assert!(found.len() <= 4 && !patterns.contains(&"*".into()), "{patterns:?}");
    }
}

/// Each kind must have one family that holds nine tenths of it, and matches no other kind.
fn assert_own_patterns(kinds: &[Vec<Vec<u8>>]) {
    let names: Vec<_> =
        (0..kinds[0].len()).flat_map(|at| kinds.iter().map(move |kind| kind[at].clone())).collect();
    let found = listed(&Families::new(1), &names);
    let patterns: Vec<_> = found.iter().map(|own| own.pattern.escape_ascii().to_string()).collect();
    for kind in kinds {
        let is_its_own = |family: &Listed| {
            let glob = Glob::new(&family.pattern).unwrap();
            let matches = |names: &[Vec<u8>]| names.iter().filter(|own| glob.matches(own)).count();
            matches(kind) == matches(&names)
                && matches(kind) * 10 >= kind.len() * 9
                && family.figures.keys >= 0.9 * kind.len() as f64
        };
        assert!(found.iter().any(is_its_own), "{} in {patterns:#?}", kind[0].escape_ascii());
    }
    let is_text = |own: &Listed| own.pattern.iter().all(|byte| (b' '..=b'~').contains(byte));
    assert!(found.iter().all(is_text), "{patterns:#?}");
}

fn kinds(templates: &[&str]) -> Vec<Vec<Vec<u8>>> {
    let mut rng = SmallRng::seed_from_u64(1);
    templates.iter().map(|own| (0..2000).map(|_| name(own, &mut rng)).collect()).collect()
}

#[test]
fn bare_ids_get_patterns_of_their_own() {
    let ids = ["<md5>", "<uuid>", "<sha256>", "<base62>", "<base64url>", "<md5>:<md5>"];
    for id in ids.into_iter().chain(["<n>", "<n>:<n>"]) {
        assert_own_patterns(&kinds(&[id, "cache:readme:<n>", "face:<base64url>123456"]));
    }
    assert_own_patterns(&kinds(&ids[..3]));
}

#[test]
fn a_serializers_length_byte_is_no_separator() {
    let java =
        |text: &[u8]| [b"\xac\xed\0\x05t", &(text.len() as u16).to_be_bytes()[..], text].concat();
    type Serializer<'a> = &'a dyn Fn(&[u8]) -> Vec<u8>;
    let serializers: [Serializer<'_>; 4] = [
        &java,
        &|text| [b"users::", &java(text)[..]].concat(),
        &|text| [&[0x0a, text.len() as u8], text].concat(),
        &|text| {
            let len = text.len() as u8;
            [&[0x80, 4, 0x95, len + 4, 0, 0, 0, 0, 0, 0, 0, 0x8c, len], text, b"\x94."].concat()
        },
    ];
    let mut rng = SmallRng::seed_from_u64(1);
    for serialize in serializers {
        let kinds = ["member:profile:1", "search:result:1"].map(|head| {
            let name = |_| {
                let len = rng.random_range(8..100);
                serialize(format!("{head}{}", text(&mut rng, HEX, len)).as_bytes())
            };
            (0..2000).map(name).collect()
        });
        assert_own_patterns(&kinds);
    }
}

#[test]
fn a_name_of_several_short_lists_is_one_family() {
    let mut rng = SmallRng::seed_from_u64(1);
    for sizes in [&[3, 3][..], &[5, 6, 4], &[6, 6, 6], &[10, 10, 10], &[2, 3, 4, 5]] {
        let mut kind = |head: &str| {
            let lists: Vec<Vec<_>> = sizes
                .iter()
                .map(|&size| (0..size).map(|_| text(&mut rng, "ghijklmnop", 5)).collect())
                .collect();
            let name = |number| {
                let words: Vec<_> =
                    lists.iter().map(|list| &list.choose(&mut rng).unwrap()[..]).collect();
                format!("{head}:{}:{number}", words.join(":")).into_bytes()
            };
            (0..6000).map(name).collect()
        };
        assert_own_patterns(&[kind("app:report"), kind("app:search")]);
    }
}

#[test]
fn any_name_matches_its_pattern() {
    let (mut rng, families) = (SmallRng::seed_from_u64(1), Families::new(1));
    for _ in 0..20_000 {
        let alphabet = b"abg01::/.-_{}*?[]\\ \0\xff";
        let len = rng.random_range(0..12usize).pow(rng.random_range(1..=3));
        let name: Vec<_> =
            (0..len).map(|_| alphabet[rng.random_range(0..alphabet.len())]).collect();
        let pattern = listed(&families, std::slice::from_ref(&name)).remove(0).pattern;
        assert!(
            Glob::new(&pattern).unwrap().matches(&name),
            "{} {}",
            pattern.escape_ascii(),
            name.escape_ascii()
        );
    }
}

#[test]
fn names_with_no_common_shape_stay_within_the_bound_and_are_all_counted() {
    let (mut families, mut rng) = (Families::new(1), SmallRng::seed_from_u64(1));
    let mut names = Vec::new();
    for n in 0..60_000u64 {
        let len = rng.random_range(1..250);
        names.push(match n % 4 {
            0 => name("user:<n>", &mut rng),
            1 => (0..len).map(|_| rng.random::<u8>()).collect(),
            2 => text(&mut rng, "ghi:/.-_", len).into_bytes(),
            _ => name("<word>:<word>/<word>", &mut rng),
        });
        families.note_write(&names[n as usize], || 0);
        if n % 500 == 499 {
            families.end_period(n);
            assert!(families.memory_bytes() < 300_000);
        }
    }
    let found = listed(&families, &names);
    let total = |part: fn(&Listed) -> f64| found.iter().map(part).sum::<f64>();
    assert!(found.len() <= MAX_LISTED);
    assert_eq!(
        (total(|family| family.figures.keys), total(|family| family.figures.writes)),
        (60_000.0, 60_000.0)
    );
    assert!(
        found.iter().any(|family| family.pattern == b"user:*" && family.figures.keys == 15_000.0)
    );
}

#[test]
fn a_flood_is_counted_from_a_sample() {
    let mut families = Families::new(1);
    for period in 0..20 {
        (0..100_000)
            .for_each(|n| families.note_read(if n % 4 == 0 { b"rare:1" } else { b"usual:1" }));
        families.end_period(period);
    }
    let reads: Vec<_> = listed(&families, &[]).iter().map(|family| family.figures.reads).collect();
    assert!(
        (reads[0] / 1.5e6 - 1.0).abs() < 0.03 && (reads[1] / 0.5e6 - 1.0).abs() < 0.06,
        "{reads:?}"
    );
}

struct Clients {
    families: Families,
    now_us: u64,
    keys: std::ops::RangeFrom<u64>,
}

impl Clients {
    /// Three families that take 2 ms.
    fn new() -> Self {
        let mut clients = Self { families: Families::new(1), now_us: 0, keys: 0.. };
        ["page", "user", "feed"]
            .into_iter()
            .for_each(|family| clients.refill(family, 100, 1, Some(2000)));
        clients
    }

    /// In each round, `together` keys are missed, and written after the wait.
    fn refill(&mut self, family: &str, rounds: u32, together: usize, wait_us: Option<u64>) {
        for _ in 0..rounds {
            let names: Vec<_> =
                self.keys.by_ref().take(together).map(|n| format!("{family}:{n}")).collect();
            names.iter().for_each(|name| self.families.note_miss(name.as_bytes(), || self.now_us));
            self.now_us += wait_us.unwrap_or(0);
            wait_us.inspect(|_| {
                names
                    .iter()
                    .for_each(|name| self.families.note_write(name.as_bytes(), || self.now_us))
            });
            self.now_us += 1_000_000;
            self.families.end_period(self.now_us);
        }
    }

    fn cost(&self, family: &str) -> f64 {
        self.families.miss_cost(format!("{family}:0").as_bytes())
    }
}

#[test]
fn costs_are_measured_and_stated_ones_overrule_them() {
    let mut clients = Clients::new();
    clients.refill("report", 20, 1, Some(20_000));
    clients.refill("flag", 20, 1, Some(400));
    assert_eq!(
        ["report", "page", "flag", "unseen"].map(|family| clients.cost(family)),
        [20.0, 2.0, 0.4, 2.0]
    );
    clients.families.state_costs(
        &[(b"flag:*", 900.0), (b"f????*", 7.0)].map(|(glob, ms)| (Glob::new(glob).unwrap(), ms)),
    );
    assert_eq!(["flag", "feed", "page"].map(|family| clients.cost(family)), [900.0, 7.0, 2.0]);
}

#[test]
fn a_client_that_stalls_or_never_refills_pins_nothing() {
    let mut clients = Clients::new();
    clients.refill("page", 5, 200, Some(3_000_000));
    assert_eq!(clients.cost("page"), 2.0, "a stalled pipeline");
    clients.refill("page", 100, 1, Some(60_000_000));
    assert_eq!(clients.cost("page"), 2.0, "writes that are no refills");
    clients.refill("user", 100, 1, Some(3_000_000));
    assert_eq!(clients.cost("user"), 40.0, "every refill stalls");
    clients.refill("user", 40, 1, Some(2000));
    assert_eq!(clients.cost("user"), 2.0, "the stalls have ended");
    for _ in 0..30 {
        clients.refill("polled", 1, 20, None);
        clients.refill("polled", 1, 1, Some(3_000_000));
    }
    assert_eq!(clients.cost("polled"), 2.0, "most misses are never refilled");
}
