//! A read that opens its key for writing fires no `keymiss`. It has missed all the same.

use approx_harness::{Client, Flavor};

use crate::support::{assert_near, start};

on_every_server!(a_read_that_may_write_can_miss);

const READS: u64 = 400;

/// How to make the key, and how to read it. Those that the server lacks are left out.
const LOOKUPS: &[(&str, &str)] = &[
    ("SET KEY v", "GET KEY"),
    ("SET KEY v", "GETEX KEY EX 3600"),
    ("SET KEY v", "GETDEL KEY"),
    ("HSET KEY f v", "HGETEX KEY FIELDS 1 f"),
    ("HSET KEY f v", "HGETEX KEY EX 3600 FIELDS 1 f"),
    ("HSET KEY f v", "HGETDEL KEY FIELDS 1 f"),
];

/// These may be taken for reads or not, but never for hits when the key is absent.
const PROBES: &[(&str, &str)] = &[
    ("HSET KEY f v", "HTTL KEY FIELDS 1 f"),
    ("HSET KEY f v", "HPEXPIRETIME KEY FIELDS 1 f"),
    ("HSET KEY f v", "HPERSIST KEY FIELDS 1 f"),
];

fn a_read_that_may_write_can_miss(flavor: Flavor) {
    let (_server, mut client) = start(flavor, "approx.advisor yes");
    for &(make, read) in LOOKUPS.iter().chain(PROBES) {
        for in_transaction in [false, true] {
            if !read_a_quarter_present(&mut client, make, read, in_transaction) {
                continue;
            }
            let context = format!("{read}, in a transaction: {in_transaction}");
            let curve = client.run("APPROX.CURVE");
            if curve.count("reads") == 0 && PROBES.contains(&(make, read)) {
                continue;
            }
            assert_eq!(curve.count("reads"), READS, "{context}");
            assert_eq!(curve.field("miss_ratio").float(), 0.75, "{context}");

            // Families count a sample of the reads.
            let families = client.run("APPROX.FAMILIES").items();
            let total = |field| families.iter().map(|family| family.count(field)).sum::<u64>();
            assert_near(total("misses"), total("reads") * 3 / 4, 0.15);
        }
    }
}

/// Returns whether the server has the command.
fn read_a_quarter_present(client: &mut Client, make: &str, read: &str, in_multi: bool) -> bool {
    // The first use of a command may only make the module ask what it is.
    if client.try_run(read).is_err_and(|error| error.contains("unknown command")) {
        return false;
    }
    let on_key = |command: &str, n| command.replace("KEY", &format!("item:{n}"));
    client.run("FLUSHALL");
    client.run_all((0..READS).step_by(4).map(|n| on_key(make, n)));
    client.run("APPROX.CURVE RESET");
    let mut commands: Vec<_> = (0..READS).map(|n| on_key(read, n)).collect();
    if in_multi {
        commands.insert(0, "MULTI".into());
        commands.push("EXEC".into());
    }
    client.run_all(commands);
    true
}
