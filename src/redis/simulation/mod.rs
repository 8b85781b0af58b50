//! The module's traffic and eviction on a simulated server, with their rules checked after every step.
//!
//! APPROX_SIMULATION_SEEDS, such as `17..18`, chooses the seeds.

mod node;
mod rules;
mod server;
mod world;

use world::World;

fn run(seed: u64) -> u64 {
    let mut world = World::new(seed);
    for _ in 0..2 {
        (0..90).for_each(|_| world.step());
        world.settle();
        rules::check_settled(&world.server, &world.limits, &world.eviction.budgets);
    }
    world.rules.evictions
}

#[test]
fn the_rules_hold_whatever_happens() {
    let chosen = std::env::var("APPROX_SIMULATION_SEEDS").unwrap_or("0..3000".into());
    let (first, end) = chosen.split_once("..").expect("a range");
    let seeds = first.parse().expect("a number")..end.parse().expect("a number");
    let outcomes: Vec<_> =
        seeds.map(|seed| (seed, std::panic::catch_unwind(|| run(seed)))).collect();
    let failed: Vec<u64> =
        outcomes.iter().filter(|(_, outcome)| outcome.is_err()).map(|(seed, _)| *seed).collect();
    assert!(failed.is_empty(), "these seeds broke a rule: {failed:?}");
    assert!(outcomes.iter().any(|(_, evictions)| matches!(evictions, Ok(1..))));
}
