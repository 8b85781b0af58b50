//! The same seeded traffic on a full server under the module, and on one under its own policy.
//!
//! APPROX_SOAK_STEPS and APPROX_SOAK_SEED change the run; `make soak` sets a long one.

mod arguments;
mod catalog;
mod coverage;
mod episode;
mod replies;
mod side;
mod traffic;
mod vocabulary;
mod wire;

use approx_harness::{Flavor, project_root};
use rand::prelude::*;

use crate::soak::steps_and_seed;
use side::{Evictor, LIMIT, Side, Topology};
use traffic::Step;

on_every_server!(a_server_looks_the_same, a_cluster_node_looks_the_same);

/// Each step of the soak stands for a tenth of one of these.
const SOAK_STEPS_PER_STEP: u64 = 10;
const STEPS_PER_CHECK: u64 = 25;
const HEADROOM: u64 = LIMIT / 10;

fn a_server_looks_the_same(flavor: Flavor) {
    compare(flavor, Topology::Standalone);
}

fn a_cluster_node_looks_the_same(flavor: Flavor) {
    compare(flavor, Topology::Cluster);
}

fn compare(flavor: Flavor, topology: Topology) {
    let (soak_steps, seed) = steps_and_seed();
    let (steps, mut rng) = (soak_steps / SOAK_STEPS_PER_STEP, SmallRng::seed_from_u64(seed));
    let manual = std::fs::read_to_string(project_root().join("docs/operations.md")).unwrap();
    let mut sides = [Evictor::Module, Evictor::Native].map(|by| Side::start(flavor, topology, by));
    let mut explained = 0;
    for number in 0..steps {
        let has_other_module = number >= steps / 2;
        if number == steps / 2 {
            sides.iter_mut().for_each(Side::load_other_module);
        }
        let step = Step::draw(&mut rng, number, has_other_module);
        let reply_bytes = sides[0].own_invalidation_bytes(&step);
        // The server may free spare buffers at any moment, so they are read on both sides of the step.
        let buffers_before = sides[0].request_buffers();
        let [ours, native] = sides.each_mut().map(|side| side.take(&step));
        if let (Some(refusal), None) = (ours, native) {
            let kind = match sides[0].request_buffers().max(buffers_before) + 2 * step.bytes() {
                _ if flavor == Flavor::Redis7 && has_other_module => "another module is loaded",
                buffers if buffers > LIMIT * 6 / 10 => "would not fit",
                _ if reply_bytes > HEADROOM / 2 => "fill the headroom",
                _ if matches!(step, Step::Paused { .. }) => "held by a pause",
                _ => panic!(
                    "{refusal} at step {number}, {:.200}\n{}",
                    format!("{step:?}"),
                    sides[0].admin.run("INFO approx memory").text()
                ),
            };
            assert!(manual.contains(kind), "the manual does not list {kind:?}");
            explained += u64::from(flavor != Flavor::Redis7 || !has_other_module);
        }
        if number % STEPS_PER_CHECK == 0 {
            sides.iter_mut().for_each(Side::check_clients);
        }
    }
    assert!(explained <= steps / 10, "{explained} of {steps} steps were refused");
    assert!(sides[0].admin.info("approx_evicted_ahead_keys") > steps);
    sides.into_iter().for_each(Side::finish);
}
