//! Every `redis` and `conf` block of the docs is run.

use std::fs;

use approx_evict::syntax::split_entries;
use approx_harness::{Flavor, Launch, module_path, project_root};

use crate::support::{plant_strings, start};

on_every_server!(the_examples_run);

fn blocks(language: &str) -> Vec<String> {
    let pages =
        fs::read_dir(project_root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let texts = pages
        .chain([project_root().join("README.md")])
        .map(|path| fs::read_to_string(path).unwrap());
    let blocks_of = |text: String| -> Vec<_> {
        text.split("```")
            .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
            .map(String::from)
            .collect()
    };
    let blocks: Vec<_> = texts.flat_map(blocks_of).collect();
    assert!(!blocks.is_empty());
    blocks
}

fn the_examples_run(flavor: Flavor) {
    for block in blocks("redis") {
        let (_server, mut client) = start(flavor, "");
        plant_strings(&mut client, "cache:", 1000);
        client.run_all(
            block.lines().map(|line| split_entries(line.as_bytes(), 100).unwrap().concat()),
        );
    }
    for block in blocks("conf") {
        let config =
            block.replace("/usr/local/lib/libapprox_evict.so", &format!("{:?}", module_path()));
        let server = Launch::bare(flavor.binary()).config(&config).start();
        let mut client = server.client();
        assert!(
            client.info("approx_maxmemory") > 0 && client.info("approx_warnings") == 0,
            "{block}"
        );
    }
}
