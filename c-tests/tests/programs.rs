//! The C and C++ test programs and examples.

use std::fmt::Write;
use std::fs::{self, File};

use approx_evict::policy::Policy;
use approx_harness::{Flavor, Launch, shared_trace};
use approx_sim::simulate::{Simulated, Simulation};
use approx_sim::trace::{ReadOptions, Trace, synthetic_traces};
use c_tests::{Language, Linkage, Program, run};

fn in_every_way(source: &str) {
    for language in [Language::C99, Language::Cpp17] {
        for linkage in [Linkage::Static, Linkage::Dynamic, Linkage::Dlopen] {
            Program::build(&format!("c-tests/programs/{source}"), language, linkage, &[])
                .run_under_valgrind();
        }
    }
}

#[test]
fn the_evictor() {
    in_every_way("evictor.c");
}

#[test]
fn the_manuals_program_prints_what_the_page_says() {
    let (page, folder) = (include_str!("../../docs/c-api.md"), tempfile::tempdir().unwrap());
    let (source, rest) = page.split_once("```c\n").unwrap().1.split_once("```").unwrap();
    let path = folder.path().join("main.c");
    fs::write(&path, source).unwrap();
    let printed = Program::build(path.to_str().unwrap(), Language::C99, Linkage::Dynamic, &[])
        .run_under_valgrind();
    assert!(rest.contains(&format!("It prints `{}`", printed.trim_end())), "{printed}");
}

#[test]
fn the_readmes_lines_are_from_the_manuals_program() {
    let code =
        |page: &'static str| page.split_once("```c\n").unwrap().1.split_once("```").unwrap().0;
    let program = code(include_str!("../../docs/c-api.md"));
    let excerpt = code(include_str!("../../README.md"));
    assert!(excerpt.contains("approx_evictor_new"));
    for line in excerpt.lines() {
        let statement = line.split("//").next().unwrap().trim();
        assert!(program.contains(statement), "{statement}");
    }
}

#[test]
fn the_parts() {
    in_every_way("parts.c");
}

#[test]
fn the_advisor() {
    let build = |linkage| Program::build("c-tests/programs/advisor.c", Language::C99, linkage, &[]);
    build(Linkage::Dynamic).run_under_valgrind();
    run(&mut build(Linkage::Dlopen).command());
}

#[test]
fn threads() {
    let program =
        Program::build("c-tests/programs/threads.c", Language::C99, Linkage::Dynamic, &[]);
    program.run_under_valgrind();
    for _ in 0..20 {
        run(&mut program.command());
    }
}

#[test]
fn the_cpp_header_and_example() {
    for source in ["c-tests/programs/wrapper.cpp", "examples/memory_cache.cpp"] {
        Program::build(source, Language::Cpp17, Linkage::Dynamic, &[]).run_under_valgrind();
    }
}

#[test]
fn the_sqlite_example_frees_its_goal_in_one_round() {
    let program =
        Program::build("examples/sqlite_cache.c", Language::C99, Linkage::Static, &["-lsqlite3"]);
    let output = run(program.command().arg(program.path.with_extension("db")).arg("1000000"));
    println!("{output}");
    let figure = |name| {
        output
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix('=')?.parse::<f64>().ok())
            .unwrap()
    };
    assert!((figure("freed") / (figure("true_bytes") - figure("budget")) - 1.0).abs() <= 0.03);
    assert!(figure("evictor_memory") < 1e6);
}

#[test]
fn miss_ratios_match_the_simulator() {
    let program = Program::build("c-tests/programs/replay.c", Language::C99, Linkage::Static, &[]);
    let shared = ["web07", "orm-busy", "w106", "cloudphysics", "adaptsize"]
        .into_iter()
        .filter_map(shared_trace);
    let shared = shared.map(|path| Trace::open(&path, &ReadOptions::default()).unwrap());
    for trace in
        shared.chain(synthetic_traces(&ReadOptions::default()).unwrap().into_iter().take(1))
    {
        let (simulation, input) =
            (Simulation::at_share(&trace, 0.1), program.path.with_extension("txt"));
        let (mut lines, slots) = (String::new(), simulation.slots());
        trace.requests().for_each(|key| {
            writeln!(lines, "{} {}", slots[key as usize], trace.sizes[key as usize]).unwrap()
        });
        fs::write(&input, lines).unwrap();
        let arguments = [simulation.capacity.to_string(), trace.sizes.len().to_string()];
        let in_c: f64 = run(program.command().args(arguments).stdin(File::open(input).unwrap()))
            .trim()
            .parse()
            .unwrap();
        let simulated = simulation.run(Simulated::Sampled(Policy::Adaptive)).miss_ratio();
        println!("{}: {in_c:.4} in C, {simulated:.4} simulated", trace.name);
        // Seeds alone move the simulator's figure for cloudphysics from 0.690 to 0.695.
        assert!((in_c - simulated).abs() <= 0.005f64.max(simulated / 100.0));
    }
}

#[test]
fn the_static_library_links_into_another_module() {
    let other = Program::build(
        "c-tests/programs/other_module.c",
        Language::C99,
        Linkage::Static,
        &["-shared", "-fPIC"],
    );
    let server =
        Launch::new(Flavor::Redis7).config(&format!("loadmodule {:?}", other.path)).start();
    let mut client = server.client();
    assert_eq!(client.run("MODULE LIST").items().len(), 2);

    client.run("CONFIG SET maxmemory 8mb approx.maxmemory 90%");
    client.fill("k:", 0..10_000, 900);
    assert!(client.info("approx_evicted_keys") > 0);
}
