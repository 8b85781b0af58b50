//! A budget hears of growth in every type, whatever the class of its events.

use approx_harness::{Flavor, wait_until};

use crate::support::{MB, start};

on_every_server!(every_type_that_grows_is_held_to_its_budget);

const LIMIT: u64 = MB;
const KEYS: u64 = 40;

/// Each adds one element to a key. Those that the server lacks are left out.
const GROWTH: &[&str] = &[
    "HSET KEY N VALUE",
    "HSETEX KEY EX 3600 FIELDS 1 N VALUE",
    "ARSET KEY N VALUE",
    "ARMSET KEY N VALUE",
    "ARINSERT KEY VALUE",
    "ARRING KEY 100000 VALUE",
];

fn every_type_that_grows_is_held_to_its_budget(flavor: Flavor) {
    let value = "v".repeat(400);
    for pattern in GROWTH {
        let (_server, mut client) = start(flavor, "");
        let name = pattern.split(' ').next().unwrap();
        if client.run(["COMMAND", "INFO", name]).items()[0].is_nil() {
            continue;
        }
        client.run(format!("APPROX.BUDGET SET b {LIMIT} MATCH g:*"));
        let grow = |n: u64| {
            let command = pattern.replace("KEY", &format!("g:{}", n % KEYS));
            command.replace(" N ", &format!(" {} ", n / KEYS)).replace("VALUE", &value)
        };
        let mut peak = 0;
        for first in (0..12_000).step_by(200) {
            client.run_all((first..first + 200).map(grow));
            wait_until("the budget believes that it holds", || {
                client.info("approx_budget_b.used") <= LIMIT
            });
            let sizes = client.run_all((0..KEYS).map(|n| format!("MEMORY USAGE g:{n} SAMPLES 0")));
            peak =
                peak.max(sizes.iter().filter(|size| !size.is_nil()).map(|size| size.int()).sum());
        }
        assert!(peak <= LIMIT * 13 / 10, "under {name} the keys reached {peak} bytes of {LIMIT}");
        assert!(peak >= LIMIT * 8 / 10, "under {name} the keys reached only {peak} bytes");
    }
}
