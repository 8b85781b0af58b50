//! The same seeded traffic on a full server under the module, and on one under its own policy.
//!
//! Steps of load and accidents alternate with episodes, each of which tries one of the commands
//! that the server lists. A round tries them all. APPROX_SOAK_STEPS and APPROX_SOAK_SEED change the
//! run; `make soak` sets a long one.
//!
//! | file | job |
//! |---|---|
//! | `catalog` | Reads the server's commands, and lists the few that are left out. |
//! | `vocabulary`, `arguments`, `episode` | Draw a command's words, and what is sent around them. |
//! | `traffic`, `clients` | Draw a step, and take it. |
//! | `side`, `wire` | One server with its replica, and a bare connection to it. |
//! | `pair`, `replies` | Compare the two sides, but for what may rightly differ. |
//! | `coverage` | Checks that every command was compared, and that most were understood. |
//! | `resharding` | Compares two clusters while slots move. |

mod arguments;
mod catalog;
mod clients;
mod coverage;
mod episode;
mod pair;
mod replies;
mod resharding;
mod side;
mod traffic;
mod vocabulary;
mod wire;

use approx_harness::Flavor;
use rand::prelude::*;

use crate::soak::steps_and_seed;
use catalog::Command;
use coverage::{Coverage, Progress};
use episode::{Repertoire, Route, may_be_nested};
use pair::Pair;
use side::{Side, Topology};
use traffic::Step;

on_every_server!(a_server_looks_the_same, a_cluster_node_looks_the_same);

const SOAK_STEPS_PER_ROUND: u64 = 3000;
const STEPS_PER_ROUND: usize = 150;
const TURNS_PER_CHECK: usize = 100;
/// How often a command is drawn for one route, at most, until it succeeds.
const DRAWS: usize = 6;
/// How many of its episodes may be lost to an eviction or a refusal.
const LOST_DRAWS: usize = 50;

enum Turn<'a> {
    Step,
    Command(&'a Command, Route),
}

fn a_server_looks_the_same(flavor: Flavor) {
    compare(flavor, Topology::Standalone);
}

fn a_cluster_node_looks_the_same(flavor: Flavor) {
    compare(flavor, Topology::Cluster);
}

fn compare(flavor: Flavor, topology: Topology) {
    let (soak_steps, seed) = steps_and_seed();
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut pair = Pair::start(flavor, topology);
    let repertoire = pair.native.repertoire(topology);
    let rounds = soak_steps.div_ceil(SOAK_STEPS_PER_ROUND);
    let turns: Vec<_> = (0..rounds).flat_map(|_| round(&repertoire, &mut rng)).collect();
    let mut coverage = Coverage::default();
    for (number, turn) in turns.iter().enumerate() {
        change_setup(&mut pair, number, turns.len());
        // How many draws a turn takes depends on the servers, and must not change the next turn.
        let mut rng = SmallRng::from_rng(&mut rng);
        match *turn {
            Turn::Step => {
                let database = repertoire.database(&mut rng);
                pair.take(&Step::draw(&mut rng, number as u64, database, pair.has_other_module));
            }
            Turn::Command(command, route) => {
                let progress = try_command(&mut pair, &repertoire, command, route, &mut rng);
                if route == Route::Direct {
                    coverage.note(command, progress);
                }
            }
        }
        if number % TURNS_PER_CHECK == 0 {
            pair.on_both(Side::check_clients);
        }
    }
    pair.finish(rounds * STEPS_PER_ROUND as u64);
    coverage.check(&repertoire.commands);
}

fn round<'a>(repertoire: &'a Repertoire, rng: &mut SmallRng) -> Vec<Turn<'a>> {
    let mut turns: Vec<_> = (0..STEPS_PER_ROUND).map(|_| Turn::Step).collect();
    for command in &repertoire.commands {
        turns.push(Turn::Command(command, Route::Direct));
        if may_be_nested(command) {
            let route = *[Route::Transaction, Route::Script].choose(rng).unwrap();
            turns.push(Turn::Command(command, route));
        }
    }
    turns.shuffle(rng);
    turns
}

/// The run has a stretch with the advisor, one with another module, one with both and one with
/// neither.
fn change_setup(pair: &mut Pair, turn: usize, turns: usize) {
    if turn == turns / 3 {
        pair.ours.set_advisor(true);
    } else if turn == turns * 2 / 3 {
        pair.on_both(Side::load_other_module);
        pair.has_other_module = true;
    } else if turn == turns * 5 / 6 {
        pair.ours.set_advisor(false);
    }
}

/// Returns the best that any of its episodes did.
fn try_command(
    pair: &mut Pair,
    repertoire: &Repertoire,
    command: &Command,
    route: Route,
    rng: &mut SmallRng,
) -> Progress {
    // Most of the others fail for the state of the server, whatever their arguments.
    let must_succeed = command.has_keys && route == Route::Direct;
    let enough = if must_succeed { Progress::Succeeded } else { Progress::Refused };
    let mut best = Progress::Malformed;
    for _ in 0..DRAWS {
        let compared =
            (0..LOST_DRAWS).find_map(|_| pair.play(&repertoire.episode(command, route, rng)));
        let progress = compared.unwrap_or_else(|| panic!("{} was never compared", command.name));
        best = best.max(progress);
        if best >= enough {
            break;
        }
    }
    best
}
