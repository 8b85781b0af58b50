//! Timestamps, TTLs and writes, in each format that has them.

use approx_evict::policy::{ExactPolicy, Policy};
use approx_sim::simulate::{Simulated, Simulation};
use approx_sim::size::Size;
use approx_sim::trace::Step::{Delete, Miss, Read, Renew, Store, Update, Wait};
use approx_sim::trace::{ReadOptions, Step, Trace, twitter_traces};

fn trace(text: &str) -> Trace {
    Trace::read("trace", text.as_bytes(), &ReadOptions::default()).unwrap()
}

fn steps(text: &str) -> Vec<Step> {
    trace(text).steps().collect()
}

fn capture(commands: &[(u32, &str)]) -> String {
    let line = |(second, command): &(u32, &str)| {
        format!("{}.5 [0 lua] \"{}\"\n", 1000 + second, command.replace(' ', "\" \""))
    };
    commands.iter().map(line).collect()
}

#[test]
fn a_key_expires_in_every_format() {
    let json =
        |time, op, ttl| format!("{{\"ts\":{time},\"key\":\"a\",\"op\":\"{op}\",\"ttl\":{ttl}}}\n");
    for text in [
        "time,key,op,ttl\n10,a,set,5\n14,a,get,\n16,a,get,\n".into(),
        "time_ms;key;op;ttl_ms\n0;a;set;5000\n4000;a;get;0\n6000;a;get;0\n".into(),
        "timestamp,key,op,pttl\n1700000000000,a,set,5000\n1700000004000,a,get,\n1700000006000,a,get,\n".into(),
        "Date,Key,Op,TTL\n2026-05-01T10:00:00Z,a,set,5\n2026-05-01T12:00:04+02:00,a,get,\n2026-05-01 10:00:06,a,get,\n".into(),
        "0,a,1,9,1,set,5\n4,a,1,9,1,get,0\n6,a,1,0,1,get,0\n".into(),
        [json(0, "set", 5), json(4, "get", 0), json(6, "get", 0)].concat(),
        capture(&[(0, "SET a v EX 5"), (4, "GET a"), (6, "GET a")]),
        capture(&[(0, "psetex a 5000 v"), (4, "GET a"), (6, "MGET a")]),
        capture(&[(0, "SET a v nx PXAT 1005500"), (4, "GET a"), (6, "GET a")]),
    ] {
        assert_eq!(steps(&text), [Store(0), Wait(4000), Read(0), Delete(0), Wait(2000), Miss(0)], "{text}");
        let trace = trace(&text);
        for policy in [Simulated::Sampled(Policy::Adaptive), Simulated::Exact(ExactPolicy::Lru), Simulated::Belady] {
            assert_eq!(Simulation::at_share(&trace, 1.0).run(policy).miss_ratio(), 0.5, "{text}");
        }
    }
}

#[test]
fn writes_change_a_ttl_as_the_server_does() {
    for (command, step, lasts) in [
        ("SET a v", Some(Store(0)), true),
        ("SET a v KEEPTTL", Some(Store(0)), false),
        ("SET a v NX", None, false),
        ("SET a v XX EX 60", Some(Store(0)), true),
        ("APPEND a v", Some(Update(0)), false),
        ("EXPIRE a 60", Some(Renew(0)), true),
        ("PERSIST a", Some(Renew(0)), true),
        ("GETEX a EX 60", Some(Read(0)), true),
    ] {
        let steps = steps(&capture(&[(0, "SETEX a 5 v"), (0, command), (9, "GET a")]));
        let end: &[Step] =
            if lasts { &[Wait(9000), Read(0)] } else { &[Delete(0), Wait(9000), Miss(0)] };
        assert_eq!(steps, [&[Store(0)], step.as_slice(), end].concat(), "{command}");
    }
}

#[test]
fn a_ttl_beside_a_read_is_that_of_its_fill() {
    let trace = trace("time,key,ttl\n0,a,5\n4,a,5\n6,a,5\n7,a,5\n");
    assert_eq!((trace.unavoidable_misses, trace.len), (2, 4));
}

#[test]
fn time_that_is_missing_or_unreadable_is_reported() {
    assert!(trace("key,ttl\na,5\na,5\n").notes.concat().contains("TTLs but no times"));
    assert!(trace("key,time\na,noon\na,1\n").notes.concat().contains("1 rows have a time"));
    assert!(!trace("0 7 10\n1 8 20\n2 7 10\n").is_timed, "the times only count the rows");
    let log = |time| format!("::1 - - [01/May/2026:{time} +0000] \"GET /a HTTP/1.1\" 200 5\n");
    assert_eq!(steps(&(log("00:00:00") + &log("00:01:00"))), [Read(0), Wait(60_000), Read(0)]);
}

#[test]
fn sizes_are_shares_or_a_maxmemory() {
    let sizes = ["10", "2.5%", "8gb", "1mb", "0", "big"].map(|text| text.parse::<Size>().ok());
    let [a, b, c] = [Size::Share(0.1), Size::Share(0.025), Size::Maxmemory(8 << 30)].map(Some);
    assert_eq!(sizes, [a, b, c, None, None, None]);
    let trace = trace("a\nb\nc\nd\n");
    assert_eq!([0.3, 1.0].map(|share| Size::Share(share).warming_share(&trace)), [Some(0.5), None]);
}

#[test]
fn the_synthetic_clusters_have_their_published_mixes() {
    let options = ReadOptions { requests: Some(20_000), ..ReadOptions::default() };
    for (trace, sets) in
        twitter_traces(&options).unwrap().iter().zip([0.06, 0.07, 0.13, 0.10, 0.80])
    {
        let requests = trace.steps().filter(|step| matches!(step, Wait(_))).count() as f64;
        let share = trace.steps().filter(|step| matches!(step, Store(_))).count() as f64 / requests;
        assert!((share - sets).abs() < 0.005 && trace.has_ttls, "{}: {share}", trace.name);
    }
}

#[test]
fn a_trace_that_is_shorter_than_its_ttls_says_so() {
    // A spreadsheet writes a date as a number of days.
    let notes = trace("time,key,op,ttl\n45244.25,a,set,30\n45244.75,a,get,\n").notes.concat();
    assert!(notes.contains("no key expires in the 0.5 seconds"), "{notes}");
}

#[test]
fn dates_are_read_as_people_write_them_unless_they_are_ambiguous() {
    let read = |first: &str, second: &str| {
        trace(&format!("date;key;op;ttl\n{first};a;set;90000\n{second};a;get;\n"))
    };
    let expected: Vec<_> = read("2026-03-01", "2026-03-03").steps().collect();
    assert!(expected.contains(&Delete(0)));
    for second in [
        "2026/03/03",
        "2026/3/3 0:00",
        "2026.03.03 00:00:00.000",
        "2026/03/03 01:00:00 +01:00",
        "3 Mar 2026",
        "03-Mar-2026",
        "3 March 2026 12:00 AM",
        "Mar 3, 2026",
        "Tue, 03 Mar 2026 00:00:00 GMT",
    ] {
        assert_eq!(Vec::from_iter(read("1 Mar 2026", second).steps()), expected, "{second}");
    }
    for ambiguous in ["03/04/2026", "03/04/26"] {
        assert!(read("2026/03/01", ambiguous).notes.concat().contains("cannot be read"));
    }
}

#[test]
fn a_list_of_keys_is_a_request_for_each() {
    let expected = steps("key\n1\n2\n1\n3\n");
    for text in [
        "{\"keys\":[1,2]}\n{\"keys\":[]}\n{\"keys\":[\"1\",3]}\n",
        "key,size\n\"[1, 2]\",\"[5, 7]\"\n\"['1', '3']\",10\n",
    ] {
        assert_eq!(steps(text), expected, "{text}");
    }
    assert_eq!(trace("key,size\n\"[1, 2]\",\"[5, 7]\"\n\"[3, 4]\",10\n").footprint(), 22);
    assert_eq!(steps("{\"key\":\"[1,2]\"}\n"), [Read(0)]);
}
