//! Tenants write ten times their budgets. How long after the last write are they within them?

use std::time::Instant;

use approx_harness::wait_until;

use super::Bench;
use super::load::{DEPTH, Load, Request};
use approx_sim::wire::key_name;

pub fn flooded_budgets(bench: &mut Bench<'_>) {
    for (case, tenants, limit, other_keys) in [
        ("one 8mb budget", 1, 8 << 20, 20_000),
        ("an 8mb budget with 1% of the keys", 1, 8 << 20, 1_700_000),
        ("100 budgets of 1mb", 100, 1 << 20, 20_000),
    ] {
        let server = bench.module("");
        let mut client = server.client();
        Load::new(&server, DEPTH, 16).set(b'o', 0..other_keys);
        let pattern = |tenant: u64| format!("t:{tenant:02}*");
        client.run_all((0..tenants).map(|tenant| {
            format!("APPROX.BUDGET SET b{tenant} {limit} MATCH {}", pattern(tenant))
        }));
        let names =
            (0..tenants * limit * 10 / 400).map(|n| key_name(b't', n % tenants * 100_000_000 + n));
        Load::new(&server, DEPTH, 400).run(names.map(Request::Set));
        let started = Instant::now();
        wait_until("the budgets have settled", || {
            let budgets = client.run("APPROX.BUDGET LIST").items();
            budgets.iter().all(|budget| {
                budget.field("state").text() != "counting" && budget.count("bytes") <= limit
            })
        });
        bench.report(
            &format!("settling, {case} (ms)"),
            started.elapsed().as_secs_f64() * 1e3,
            None,
            "<= 2000",
        );
        client.run(["CONFIG", "SET", "approx.budgets", ""]);
        let shares = (0..tenants)
            .step_by(10)
            .map(|tenant| client.usage(&pattern(tenant)) as f64 / limit as f64);
        let worst = shares.max_by(|a, b| (a - 1.0).abs().total_cmp(&(b - 1.0).abs()));
        bench.report(
            &format!("share of the limit then held, {case}"),
            worst.unwrap_or(0.0),
            None,
            "0.90 to 1.05",
        );
    }
}
