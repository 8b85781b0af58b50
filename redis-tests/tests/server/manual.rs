//! Every `redis` and `conf` block of the docs is run. The tool's tests run the `console` blocks, which
//! are those that show a reply.

use std::fs;

use approx_evict::syntax::split_entries;
use approx_harness::{Flavor, Launch, module_path, project_root};

use crate::support::start;

on_every_server!(the_examples_run);

const INSTALLED: [&str; 2] =
    ["/usr/local/lib/libapprox_evict.so", "/usr/lib/redis/modules/approx_evict.so"];

fn blocks(language: &str) -> Vec<String> {
    let pages =
        fs::read_dir(project_root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let texts = pages
        .filter(|path| path.extension().is_some_and(|ending| ending == "md"))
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
        let (_server, mut client) = start(flavor, "approx.advisor yes");
        for line in block.lines() {
            let reply = client.run(split_entries(line.as_bytes(), 100).unwrap().concat());
            assert_eq!(reply.text(), "OK", "{line}");
        }
    }
    for block in blocks("conf") {
        let module = format!("{:?}", module_path());
        let config = INSTALLED.iter().fold(block.clone(), |text, path| text.replace(path, &module));
        let launch = match config == block {
            true => Launch::new(flavor),
            false => Launch::bare(flavor.binary()),
        };
        let server = launch.config(&config).start();
        let mut client = server.client();
        assert!(
            (client.info("approx_maxmemory") > 0)
                == (block.contains("approx.maxmemory") || block.contains(".so maxmemory"))
                && client.info("approx_warnings") == 0,
            "{block}"
        );
    }
}
